"""How much of the topics a replay covers."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from processor.audit.acceptance import Accepted
from processor.cluster.admin import Cluster, Offsets, OpenTransaction, partitions_of, refuse_if_open
from processor.cluster.partitioner import partition_for
from processor.cluster.position import Position, committed_positions, positions_with_offsets
from processor.cluster.reading import headers_of, last_messages, read
from processor.errors import FdrstreamError
from processor.wire.headers import forwarded_from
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
    accepted: Accepted
    stream: str | None = None
    # The position that gave `upto`, and its own offset in the changelog.
    positions: Mapping[int, tuple[Position, int]] = field(default_factory=dict)
    open_transactions: list[OpenTransaction] = field(default_factory=list)

    def covers(self, stream: str | None) -> bool:
        return self.stream is None or self.stream == stream


def audit_scope(cluster: Cluster, stream: str | None, accepted: Accepted, partitions: int | None = None) -> Scope:
    """What the workers have processed, while they may be processing more.

    `partitions` is the count that they had, if some were added since.
    """
    topics = cluster.topics
    found = cluster.wait_for(topics.events, *topics.outputs)
    partitions = partitions or found
    numbers = list(range(partitions)) if stream is None else [partition_for(stream, partitions)]
    sources = partitions_of((topics.events, *topics.outputs), numbers)
    has_changelog = topics.changelog in cluster.partition_counts()
    # In this order, the ends include all output for the input before, and none for the input after.
    before = positions_with_offsets(cluster, numbers) if has_changelog else {}
    ends, still_open = cluster.settle(sources)
    after = committed_positions(cluster, numbers) if has_changelog else {}
    for position in after.values():
        if position.partitions != partitions:
            counts = f"{partitions} partitions, but was processed with {position.partitions}"
            raise FdrstreamError(f"{topics.events} has {counts}; move to a new namespace with `fdrstream copy`")
    # With no changelog to ask, the output itself shows how far the worker came.
    answered = _answered_upto(cluster, ends, accepted) if len(after) < len(numbers) else {}
    upto = {}
    for number in numbers:
        if number in before:
            upto[number] = before[number][0].offset
        else:
            upto[number] = 0 if number in after else answered.get(number, 0)
    return Scope(
        partitions=partitions,
        beginnings=cluster.beginnings(sources),
        ends=ends,
        upto=upto,
        limit=upto | {number: position.offset for number, position in after.items()},
        accepted=accepted,
        stream=stream,
        positions=before,
        open_transactions=still_open,
    )


def rebuild_scope(cluster: Cluster, partitions: int, accepted: Accepted) -> Scope:
    """Up to the last input that left a trace: a record, or a forwarded copy."""
    topics = cluster.topics
    sources = partitions_of((topics.events, *topics.outputs), range(partitions))
    ends, still_open = cluster.settle(sources)
    refuse_if_open(still_open)  # A copy that is hidden now would be forwarded again.
    upto = _with_forwarded(cluster, _answered_upto(cluster, ends, accepted), ends, partitions=partitions)
    return Scope(
        partitions=partitions,
        beginnings=cluster.beginnings(sources),
        ends=ends,
        upto=upto,
        limit=upto,
        accepted=accepted,
    )


def _with_forwarded(cluster: Cluster, answered: dict[int, int], ends: Offsets, partitions: int) -> dict[int, int]:
    events = cluster.topics.events
    upto = dict.fromkeys(range(partitions), 0) | answered
    starts = cluster.beginnings(partitions_of([events], range(partitions)))
    for message in read(cluster.connection, starts=starts, ends=ends):
        if origin := forwarded_from(headers_of(message)):
            partition, offset = origin
            if offset < ends.get((events, partition), 0):
                upto[partition] = max(upto[partition], offset + 1)
    return upto


def _answered_upto(cluster: Cluster, ends: Offsets, accepted: Accepted) -> dict[int, int]:
    """For each partition that has output, the offset after the last input that it answers."""
    registry = cluster.connection.registry()
    topics = cluster.topics
    remaining = {(topic, partition): end for (topic, partition), end in ends.items() if topic in topics.outputs}
    upto: dict[int, int] = {}
    while remaining:
        last = last_messages(cluster, remaining)
        remaining = {source: message.offset() for source, message in last.items()}
        for (topic, partition), message in last.items():
            if (topic, partition, message.offset()) not in accepted.strays:
                with suppress(Malformed):
                    offset = min(decode_record(message.value(), registry).offset + 1, ends[topics.events, partition])
                    upto[partition] = max(upto.get(partition, 0), offset)
                    del remaining[topic, partition]
    return upto
