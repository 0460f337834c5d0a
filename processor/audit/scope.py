"""How much of the topics a replay covers."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from processor.cluster.admin import Cluster, Offsets, partitions_of
from processor.cluster.partitioner import partition_for
from processor.cluster.position import committed_positions
from processor.cluster.reading import forwarded_from, last_messages, read
from processor.errors import FdrstreamError
from processor.wire.payload import Malformed
from processor.wire.records import decode_record


@dataclass(frozen=True)
class Scope:
    """By partition, input below `upto` must be answered, and no record may answer input from `limit` on."""

    partitions: int
    beginnings: Offsets
    ends: Offsets
    upto: Mapping[int, int]
    limit: Mapping[int, int]
    stream: str | None = None

    def covers(self, stream: str | None) -> bool:
        return self.stream is None or self.stream == stream


def audit_scope(cluster: Cluster, stream: str | None) -> Scope:
    """What the workers have processed, while they may be processing more."""
    topics = cluster.topics
    partitions = cluster.wait_for(topics.events, *topics.outputs)
    numbers = list(range(partitions)) if stream is None else [partition_for(stream, partitions)]
    sources = partitions_of((topics.events, *topics.outputs), numbers)
    has_changelog = topics.changelog in cluster.partition_counts()
    # In this order, the ends include all output for the input before, and none for the input after.
    before = committed_positions(cluster, numbers) if has_changelog else {}
    ends = cluster.settled_ends(sources)
    after = committed_positions(cluster, numbers) if has_changelog else {}
    for position in after.values():
        if position.partitions != partitions:
            counts = f"{partitions} partitions, but was processed with {position.partitions}"
            raise FdrstreamError(f"{topics.events} has {counts}")
    # With no changelog to ask, the output itself shows how far the worker came.
    answered = _answered_upto(cluster, ends) if len(after) < len(numbers) else {}
    upto = {}
    for number in numbers:
        if number in before:
            upto[number] = before[number].offset
        else:
            upto[number] = 0 if number in after else answered.get(number, 0)
    return Scope(
        partitions=partitions,
        beginnings=cluster.beginnings(sources),
        ends=ends,
        upto=upto,
        limit=upto | {number: position.offset for number, position in after.items()},
        stream=stream,
    )


def rebuild_scope(cluster: Cluster, partitions: int) -> Scope:
    """Up to the last input that left a trace: a record, or a forwarded copy."""
    topics = cluster.topics
    sources = partitions_of((topics.events, *topics.outputs), range(partitions))
    beginnings = cluster.beginnings(sources)
    ends = cluster.settled_ends(sources)
    upto = dict.fromkeys(range(partitions), 0) | _answered_upto(cluster, ends)
    inputs = {source: beginnings[source] for source in partitions_of([topics.events], range(partitions))}
    for message in read(cluster.connection, starts=inputs, ends=ends):
        if origin := forwarded_from(message):
            partition, offset = origin
            if offset < ends.get((topics.events, partition), 0):
                upto[partition] = max(upto[partition], offset + 1)
    return Scope(partitions=partitions, beginnings=beginnings, ends=ends, upto=upto, limit=upto)


def _answered_upto(cluster: Cluster, ends: Offsets) -> dict[int, int]:
    """For each partition that has output, the offset after the last input that it answers."""
    registry = cluster.connection.registry()
    topics = cluster.topics
    output_ends = {(topic, partition): end for (topic, partition), end in ends.items() if topic in topics.outputs}
    upto: dict[int, int] = {}
    for (_, partition), message in last_messages(cluster, output_ends).items():
        with suppress(Malformed):
            offset = min(decode_record(message.value(), registry).offset + 1, ends[topics.events, partition])
            upto[partition] = max(upto.get(partition, 0), offset)
    return upto
