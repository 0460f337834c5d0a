"""What must hold before a worker may publish. Each failure says why, and what to do."""

from collections.abc import Sequence
from contextlib import suppress
from zlib import crc32

from processor.cluster.admin import Cluster, Place
from processor.cluster.layout import changed_partitions, check_partition_counts, check_recorded_count
from processor.cluster.position import REBUILD
from processor.cluster.reading import Message, last_messages
from processor.errors import FdrstreamError
from processor.wire.payload import Malformed
from processor.wire.records import decode_record
from processor.worker.lane import Lane
from processor.worker.logs import log
from processor.worker.protocol import WorkerOptions


def _lost_state(topic: str, partition: int, evidence: str) -> FdrstreamError:
    return FdrstreamError(f"the changelog {topic} has lost state of partition {partition}: {evidence}; {REBUILD}")


def prepare_topics(cluster: Cluster, options: WorkerOptions) -> int:
    """Create and check the topics, and return their partition count."""
    topics = cluster.topics
    cluster.create_topics(options.partitions, options.replication)
    partitions = check_partition_counts(cluster)
    check_recorded_count(cluster, partitions)
    if options.partitions not in (None, partitions):
        raise FdrstreamError(
            f"{topics.events} already has {partitions} partitions, which cannot change; drop --partitions"
        )
    cluster.check_retention()
    # A barrier is written before any output, so with the outputs read first this cannot race with another worker.
    published = cluster.ends([(topic, number) for topic in topics.outputs for number in range(partitions)], False)
    state = [(topics.changelog, number) for number in range(partitions)]
    beginnings, ends = cluster.beginnings(state), cluster.ends(state, committed=False)
    for (_, number), end in published.items():
        if end and beginnings[topics.changelog, number] == ends[topics.changelog, number]:
            raise _lost_state(topics.changelog, number, "it is empty, but records have been published")
    return partitions


def verify_recovered(cluster: Cluster, lanes: Sequence[Lane]) -> dict[int, int]:
    """Check recovered state against the input and the output, and return where each lane's input resumes."""
    topics = cluster.topics
    places = [(topic, lane.partition) for lane in lanes for topic in (topics.events, *topics.outputs)]
    beginnings, written, ends = cluster.beginnings(places), cluster.ends(places, committed=False), cluster.ends(places)
    for lane in lanes:
        ends[topics.events, lane.partition] = min(lane.committed, ends[topics.events, lane.partition])
    last, resume_at = last_messages(cluster, ends), {}
    for lane in lanes:
        place = (topics.events, lane.partition)
        try:
            _check_state(lane, last, beginnings, written[place])
            resume_at[lane.partition] = _check_input(lane, last.get(place), beginnings[place], written[place])
        except FdrstreamError:
            # A worker that slept through a rebalance sees its successor's work, which is no damage.
            lane.writer.confirm_ownership(lane.context.partitions)
            raise
    return resume_at


def _check_state(lane: Lane, last: dict[Place, Message], beginnings: dict[Place, int], input_end: int) -> None:
    context, number, position = lane.context, lane.partition, lane.position
    changelog = context.topics.changelog
    if position and position.partitions != context.partitions:
        raise changed_partitions(context.topics.events, context.partitions, position.partitions)
    if len(lane.store) != (recorded := position.keys if position else 0):
        raise _lost_state(changelog, number, f"it has {len(lane.store):,} keys, and its position counts {recorded:,}")
    for topic in context.topics.outputs:
        message = last.get((topic, number))
        if not position and (message or beginnings[topic, number]):
            raise _lost_state(changelog, number, f"it has no position, but {topic} has records")
        with suppress(Malformed):  # Not the worker's, then. An audit reports it.
            if (
                message
                and lane.committed <= (offset := decode_record(message.value(), context.registry).offset) < input_end
            ):
                raise _lost_state(changelog, number, f"it ends before input offset {offset}, which {topic} answers")


def _check_input(lane: Lane, last_read: Message | None, beginning: int, end: int) -> int:
    where, position = f"{lane.context.topics.events} partition {lane.partition}", lane.position
    if position and (position.offset > end or (last_read and crc32(last_read.value() or b"") != position.checksum)):
        raise FdrstreamError(
            f"{where} is not the log that the state was built from, up to offset {position.offset}: it was truncated "
            "or replaced; restore it from a backup, or start afresh under a new --namespace"
        )
    if lane.committed < beginning:
        loss = f"unread input was deleted from {where}, offsets {lane.committed} to {beginning - 1}"
        if not lane.context.options.accept_lost_input:
            raise FdrstreamError(
                f"{loss}; restore it from a backup, or start once with --accept-lost-input and send those events "
                "again, after which no audit of this partition can pass"
            )
        log.warning("%s; going on without it", loss)
    return max(lane.committed, beginning)
