"""Whether the output topics hold all that a partition's state says was published. A mirror's may not."""

from collections.abc import Mapping

from msgspec import structs

from processor.cluster.large_values import checksum_of
from processor.cluster.offsets import Offsets, TopicAndPartition
from processor.cluster.reading import Message, last_messages, read
from processor.common.errors import FdrstreamError
from processor.common.store import unpack
from processor.engine.state import KEY_SEPARATOR, Counters
from processor.worker.task import Task


def _lacking(topic: str, partition: int) -> FdrstreamError:
    return FdrstreamError(
        f"{topic} partition {partition} lacks records that the state says were published, as in a mirror that fell "
        "behind; run `fdrstream backup DIR` here, and `fdrstream restore DIR` into a new namespace, which decides them "
        "again, as docs/recovery.md says"
    )


def check_outputs(task: Task, last: Mapping[TopicAndPartition, Message], beginnings: Offsets, ends: Offsets) -> None:
    """A position that does not name its last records gets them here."""
    position = task.position
    if position is None:
        return
    places = [(topic, task.partition) for topic in task.context.topics.outputs]
    found = tuple(checksum_of(last[place].value()) if place in last else None for place in places)
    if not position.last_outputs:
        _count_records(task, beginnings, ends)
        task.position = structs.replace(position, last_outputs=found)
    for place, due, checksum in zip(places, position.last_outputs, found, strict=False):
        was_trimmed = checksum is None and beginnings[place] > 0
        if due not in (None, checksum) and not was_trimmed and not _lies_behind_strays(task, place, ends[place], due):
            raise _lacking(*place)


def _lies_behind_strays(task: Task, place: TopicAndPartition, end: int, checksum: int | None) -> bool:
    return bool(
        last_messages(task.context.cluster, {place: end}, that=lambda each: checksum_of(each.value()) == checksum)
    )


def _count_records(task: Task, beginnings: Offsets, ends: Offsets) -> None:
    """It reads all levels and decisions, once after an upgrade or a rebuild."""
    topics = task.context.topics
    starts = {(topic, task.partition): beginnings[topic, task.partition] for topic in (topics.levels, topics.decisions)}
    if any(starts.values()):
        return
    heads = (value for key, value in task.store.items() if key.endswith(KEY_SEPARATOR + b"head"))
    due = sum(unpack(head, Counters).seq for head in heads)
    if sum(1 for _ in read(task.context.cluster.connection, starts, ends)) < due:
        raise _lacking(f"{topics.levels} or {topics.decisions}", task.partition)
