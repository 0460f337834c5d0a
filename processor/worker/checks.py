"""What must hold before a worker may publish. Each failure says why, and what to do."""

from collections.abc import Sequence

from processor.cluster.admin import Cluster
from processor.cluster.control_records import announce_registry
from processor.cluster.input_reading import read_input
from processor.cluster.large_values import checksum_of
from processor.cluster.offsets import LostInput, Offsets, TopicAndPartition, partitions_of
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.partition_counts import changed_partitions, check_partition_counts, check_recorded_count
from processor.cluster.position import REBUILD
from processor.cluster.reading import Message, last_messages
from processor.cluster.requirements import check_brokers, check_topics
from processor.common.errors import FdrstreamError
from processor.common.text import counted
from processor.wire.record_codec import may_be_a_record
from processor.worker.logs import log
from processor.worker.output_check import check_outputs
from processor.worker.protocol import WorkerOptions
from processor.worker.task import Task


def _lost_state(topic: str, partition: int, evidence: str) -> FdrstreamError:
    return FdrstreamError(f"the changelog {topic} has lost state of partition {partition}: {evidence}; {REBUILD}")


def _has_had_records(cluster: Cluster, place: TopicAndPartition) -> bool:
    """Strays alone show no lost state."""
    reader = OutputReader(cluster.connection, on_unreadable=skip)

    def is_no_stray(message: Message) -> bool:
        return reader.record_in(message) is not None or may_be_a_record(message.key(), message.value())

    return bool(cluster.beginnings([place])[place] or last_messages(cluster, cluster.ends([place]), that=is_no_stray))


def prepare_topics(cluster: Cluster, options: WorkerOptions) -> int:
    """Create and check the topics, and return their partition count."""
    topics = cluster.topics
    # What exists is checked first, so that no topic is made to match one that must go.
    check_brokers(cluster)
    warnings = check_topics(cluster)
    existing = cluster.partition_counts()
    for topic, count in existing.items():
        if options.partitions not in (None, count) and len(set(existing.values())) == 1:
            remedy = (
                "drop --partitions" if len(existing) > 1 else "drop --partitions, or delete that topic if it is empty"
            )
            raise FdrstreamError(f"{topic} already has {counted(count, 'partition')}, which cannot change; {remedy}")
    if len(existing) < len(topics.all):
        if existing == {topics.events: 1} and options.partitions is None:
            log.warning(
                "%s has one partition, so only one process can ever work; a producer may have made it", topics.events
            )
        cluster.create_topics(options.partitions, options.replication)
        warnings = check_topics(cluster)
    for warning in warnings:
        log.warning("%s", warning)
    partitions = check_partition_counts(cluster)
    check_recorded_count(cluster, partitions)
    # A barrier is written before any output, so with the outputs read first this cannot race with another worker.
    published = cluster.ends(partitions_of(topics.outputs, range(partitions)), committed=False)
    state = partitions_of([topics.changelog], range(partitions))
    beginnings = cluster.beginnings(state)
    ends = cluster.ends(state, committed=False)
    for (topic, number), end in published.items():
        is_empty = beginnings[topics.changelog, number] == ends[topics.changelog, number]
        if end and is_empty and _has_had_records(cluster, (topic, number)):
            raise _lost_state(
                topics.changelog, partition=number, evidence="it is empty, but records have been published"
            )
    if options.connection.schema_registry:
        announce_registry(cluster, partitions)
    return partitions


def verify_recovered(cluster: Cluster, tasks: Sequence[Task]) -> dict[int, int]:
    """Check recovered state against the input and the output, and return where each task's input resumes."""
    topics = cluster.topics
    topic_partitions = partitions_of((topics.events, *topics.outputs), [task.partition for task in tasks])
    beginnings = cluster.beginnings(topic_partitions)
    written = cluster.ends(topic_partitions, committed=False)
    ends = cluster.ends(topic_partitions)
    last = last_messages(cluster, {place: end for place, end in ends.items() if place[0] != topics.events})
    last_inputs = _last_inputs(cluster, tasks, beginnings, ends)
    reader = OutputReader(cluster.connection, on_unreadable=skip)  # An audit reports a stray.
    resume_at = {}
    for task in tasks:
        place = (topics.events, task.partition)
        try:
            _check_state(task, last, beginnings, input_end=written[place], reader=reader)
            resume_at[task.partition] = _check_input(task, last_inputs, beginning=beginnings[place], end=written[place])
            # An open transaction, which only a stranger can have by now, may hide the last record.
            if all(ends[topic, task.partition] >= written[topic, task.partition] for topic in topics.outputs):
                check_outputs(task, last, beginnings, ends)
        except FdrstreamError:
            # A worker that slept through a rebalance sees its successor's work, which is no damage.
            task.writer.confirm_ownership(task.context.partitions)
            raise
    return resume_at


def _check_state(
    task: Task,
    last: dict[TopicAndPartition, Message],
    beginnings: dict[TopicAndPartition, int],
    input_end: int,
    reader: OutputReader,
) -> None:
    context = task.context
    number = task.partition
    position = task.position
    changelog = context.topics.changelog
    if position and position.partitions != context.partitions:
        raise changed_partitions(context.topics.events, found=context.partitions, expected=position.partitions)
    if len(task.store) != (recorded := position.keys if position else 0):
        raise _lost_state(
            changelog,
            partition=number,
            evidence=f"it has {len(task.store):,} keys, and its position counts {recorded:,}",
        )
    checked = dict(zip(context.topics.outputs, position.outputs_checked if position else (), strict=False))
    for topic in context.topics.outputs:
        message = last.get((topic, number))
        if (
            not position
            and (message or beginnings[topic, number])
            and _has_had_records(context.cluster, (topic, number))
        ):
            raise _lost_state(changelog, partition=number, evidence=f"it has no position, but {topic} has records")
        if message is None or message.offset() < checked.get(topic, 0):
            continue
        if (record := reader.record_in(message)) and task.committed <= record.offset < input_end:
            evidence = f"it ends before input offset {record.offset}, which {topic} answers"
            raise _lost_state(changelog, partition=number, evidence=evidence)


def _last_inputs(
    cluster: Cluster, tasks: Sequence[Task], beginnings: Offsets, ends: Offsets
) -> dict[int, Message | LostInput | None]:
    """What lies where each task's last input did, for those where that can be read."""
    upto = {(cluster.topics.events, task.partition): task.committed for task in tasks}
    starts = {place: offset - 1 for place, offset in upto.items() if beginnings[place] < offset <= ends[place]}
    found: dict[int, Message | LostInput | None] = {number: None for _, number in starts}
    for message in read_input(
        cluster.connection, starts, upto, on_loss=lambda loss: found.update({loss.partition: loss})
    ):
        found[message.partition()] = message
    return found


def _check_input(task: Task, last_inputs: dict[int, Message | LostInput | None], beginning: int, end: int) -> int:
    where = f"{task.context.topics.events} partition {task.partition}"
    options = task.context.options
    position = task.position
    last = last_inputs.get(task.partition)
    if isinstance(last, LostInput):
        meet_lost_input(last.what, options)
    elif position and (
        position.offset > end
        or (task.partition in last_inputs and not (last and checksum_of(last.value()) == position.checksum))
    ):
        raise FdrstreamError(
            f"{where} is not the log that the state was built from, up to offset {position.offset}: it was truncated "
            "or replaced; restore a backup into a new --namespace, as docs/recovery.md says"
        )
    if task.committed < beginning:
        meet_lost_input(f"unread input was deleted from {where}, offsets {task.committed} to {beginning - 1}", options)
    return max(task.committed, beginning)


def meet_lost_input(loss: str, options: WorkerOptions) -> None:
    if not options.accept_lost_input:
        raise FdrstreamError(
            f"{loss}; restore a backup, as docs/recovery.md says, or start once with --accept-lost-input and send "
            "those events again, after which no audit of this partition can pass"
        )
    log.warning("%s; going on without it", loss)
