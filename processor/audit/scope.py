"""How much of the topics a replay covers."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from processor.audit.accepted import Accepted
from processor.cluster.admin import Cluster
from processor.cluster.input_reading import read_input
from processor.cluster.offsets import Offsets, OpenTransaction, partitions_of, refuse_if_open
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.position import (
    Position,
    RevisionStarts,
    UnreadablePosition,
    committed_positions,
    positions_with_offsets,
)
from processor.cluster.reading import headers_of, last_messages
from processor.cluster.updates_access import readable_outputs
from processor.common.errors import FdrstreamError
from processor.wire.headers import forwarded_from
from processor.wire.partitioner import partition_for


@dataclass(frozen=True)
class Scope:
    """By partition, input below `upto` must be answered, and no record may answer input from `limit` on."""

    partitions: int
    beginnings: Offsets
    ends: Offsets
    upto: Mapping[int, int]
    limit: Mapping[int, int]
    accepted: Accepted
    revision_starts: Mapping[int, RevisionStarts]
    stream: str | None = None
    # The position that gave `upto`, and its own offset in the changelog.
    positions: Mapping[int, tuple[Position, int]] = field(default_factory=dict)
    open_transactions: list[OpenTransaction] = field(default_factory=list)
    checks_updates: bool = True  # Where their topic is missing, so is each that the input gives.

    def covers(self, stream: str | None) -> bool:
        return self.stream is None or self.stream == stream


def audit_scope(cluster: Cluster, stream: str | None, accepted: Accepted, partitions: int | None = None) -> Scope:
    """What the workers have processed, while they may be processing more.

    `partitions` is the count that they had, if some were added since.
    """
    topics = cluster.topics
    found = cluster.wait_for(topics.events, *topics.answers)
    partitions = partitions or found
    numbers = list(range(partitions)) if stream is None else [partition_for(stream, partitions)]
    updates = cluster.access_to(topics.updates)
    sources = partitions_of((topics.events, *readable_outputs(topics, updates)), numbers)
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
        revision_starts={number: position.revision_starts for number, position in after.items()},
        stream=stream,
        positions=before,
        open_transactions=still_open,
        checks_updates=updates != "denied",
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
        revision_starts=_surviving_revision_starts(cluster, partitions),
    )


def _surviving_revision_starts(cluster: Cluster, partitions: int) -> dict[int, RevisionStarts]:
    """They stay true even in a position that is out of date."""
    starts = {}
    for partition in range(partitions):
        with suppress(UnreadablePosition):
            for position in committed_positions(cluster, [partition]).values():
                starts[partition] = position.revision_starts
    return starts


def _with_forwarded(cluster: Cluster, answered: dict[int, int], ends: Offsets, partitions: int) -> dict[int, int]:
    events = cluster.topics.events
    upto = dict.fromkeys(range(partitions), 0) | answered
    starts = cluster.beginnings(partitions_of([events], range(partitions)))
    for message in read_input(cluster.connection, starts=starts, ends=ends):
        if origin := forwarded_from(headers_of(message)):
            partition, offset = origin
            if offset < ends.get((events, partition), 0):
                upto[partition] = max(upto[partition], offset + 1)
    return upto


def _answered_upto(cluster: Cluster, ends: Offsets, accepted: Accepted) -> dict[int, int]:
    """For each partition that has output, the offset after the last input that it answers."""
    reader = OutputReader(cluster.connection, on_unreadable=skip)
    topics = cluster.topics
    remaining = {(topic, partition): end for (topic, partition), end in ends.items() if topic in topics.outputs}
    upto: dict[int, int] = {}
    while remaining:
        last = last_messages(cluster, remaining)
        remaining = {source: message.offset() for source, message in last.items()}
        for (topic, partition), message in last.items():
            is_accepted_stray = (topic, partition, message.offset()) in accepted.strays
            if not is_accepted_stray and (record := reader.record_in(message)):
                offset = min(record.offset + 1, ends[topics.events, partition])
                upto[partition] = max(upto.get(partition, 0), offset)
                del remaining[topic, partition]
    return upto
