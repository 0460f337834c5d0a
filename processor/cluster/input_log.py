"""The input as it took effect: each event once, where its stream lives, as the revision that answered it read it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Final, NamedTuple

from msgspec import structs

from processor.cluster import reading
from processor.cluster.admin import Cluster
from processor.cluster.input_reading import read_input
from processor.cluster.input_revisions import AsAnswered, PublishedRevisions
from processor.cluster.large_values import whole
from processor.cluster.offsets import Offsets, TopicAndPartition, partitions_of, refuse_if_open
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.position import committed_positions, holds_only_the_import
from processor.cluster.reading import Message, headers_of
from processor.common.revisions import FIRST_REVISION, REVISION
from processor.engine.events import Event
from processor.engine.records import Notice
from processor.wire import carried_refusals
from processor.wire.headers import Headers, forwarded_from, import_mark, needs_registry
from processor.wire.partitioner import partition_for

Place = tuple[int, int]  # An input's partition and offset.


class LoggedInput(NamedTuple):
    event: Event
    data: bytes | None
    headers: Headers


class Since(NamedTuple):
    """Where an earlier reading ended: its offsets in the input and the output, and each partition's revision."""

    offsets: Offsets
    revisions: Mapping[int, int]


THE_BEGINNING: Final = Since(offsets={}, revisions={})


class InputLog:
    """If partitions were added, streams still live where they did."""

    def __init__(self, cluster: Cluster, partitions: int, stream: str | None, since: Since = THE_BEGINNING) -> None:
        self._cluster = cluster
        self._since = since
        self._stream = stream
        self._registry = cluster.connection.registry()
        counts = cluster.partition_counts()
        with_state = counts.get(cluster.topics.changelog, 0)
        self._positions = committed_positions(cluster, list(range(with_state))) if with_state else {}
        self.partitions = next((position.partitions for position in self._positions.values()), partitions)
        self._sources = partitions_of([cluster.topics.events], range(partitions))
        self.beginnings = cluster.beginnings(self._sources)
        homes = range(partitions) if stream is None else [partition_for(stream, self.partitions)]
        ends = cluster.ends(partitions_of([cluster.topics.events], homes))
        processed = {number: min(self._processed(number, default=end), end) for (_, number), end in ends.items()}
        self._homes = set(homes)
        self.processed = {number: min(self._processed(number), end) for (_, number), end in ends.items()}
        self.has_lost_its_state = not self._positions
        self._published = PublishedRevisions(cluster, processed, since=since.offsets)
        self._refusals = self._read_refusals([n for n in homes if n < counts.get(cluster.topics.notices, 0)])
        starts = {number: position.revision_starts for number, position in self._positions.items()}
        self._readers = {
            number: AsAnswered(self._registry, starts.get(number, ()), since.revisions.get(number, FIRST_REVISION))
            for number in range(partitions)
        }
        self._misplaced: dict[Place, LoggedInput] = {}
        self._forwarded: set[Place] = set()

    @property
    def unreadable_records(self) -> int:
        """The inputs that these answer may be taken for a later revision's."""
        return self._published.reader.unreadable

    def whole(self) -> Iterator[LoggedInput]:
        """All that is there now. Misplaced events that no worker has forwarded yet come last."""
        ends, still_open = self._cluster.settle(self._sources)
        refuse_if_open(still_open)
        yield from self.among(read_input(self._cluster.connection, starts=self.starts(), ends=ends))
        yield from (each for place, each in sorted(self._misplaced.items()) if place not in self._forwarded)

    def answered(self) -> Iterator[LoggedInput]:
        """What the workers have processed, from where the earlier reading ended."""
        starts = {place: self._since.offsets.get(place, 0) for place in self._sources}
        ends = {place: self.processed[place[1]] for place in self._sources}
        return self.among(read_input(self._cluster.connection, starts=starts, ends=ends))

    @property
    def revisions(self) -> dict[int, int]:
        return {number: reader.reached for number, reader in self._readers.items()}

    def starts(self) -> dict[TopicAndPartition, int]:
        """Away from a stream's own partition, only input that is not yet forwarded matters."""
        return {
            (topic, number): beginning if number in self._homes else max(beginning, self._processed(number))
            for (topic, number), beginning in self.beginnings.items()
        }

    def among(self, messages: Iterable[Message]) -> Iterator[LoggedInput]:
        for message in messages:
            partition = message.partition()
            event = self._event_of(message)
            if self._stream not in (None, event.stream):
                continue
            logged = LoggedInput(event=event, data=whole(message.value()), headers=headers_of(message))
            origin = forwarded_from(logged.headers)
            if origin and origin[1] >= self._processed(origin[0]):
                self._forwarded.add(origin)
            if self._is_at_home(event, partition):
                yield logged
            elif message.offset() >= self._processed(partition):
                self._misplaced[partition, message.offset()] = logged

    def _is_at_home(self, event: Event, partition: int) -> bool:
        return event.stream is None or partition_for(event.stream, self.partitions) == partition

    def _will_be_denied(self, message: Message, event: Event) -> bool:
        """Or a copy would let in what the workers here have yet to refuse."""
        return (
            event.revision < REVISION
            and not self.has_lost_its_state
            and message.offset() >= self._processed(message.partition())
            and not holds_only_the_import(import_mark(headers_of(message)), self._positions.values())
        )

    def _processed(self, partition: int, default: int = 0) -> int:
        position = self._positions.get(partition)
        return position.offset if position else default

    def _event_of(self, message: Message) -> Event:
        partition = message.partition()
        reader = self._readers[partition]
        notice = self._refusals.get((partition, message.offset()))
        if notice and notice.code == carried_refusals.SET_ASIDE:
            return carried_refusals.set_aside(reader.read_set_aside(message, notice))
        published = self._published.at(partition, message.offset()) if partition in self._homes else None
        event = reader.read(message, published=published)
        if (notice and carried_refusals.denies_a_revision(notice)) or self._will_be_denied(message, event):
            return carried_refusals.denied_its_revision(event)
        if notice and needs_registry(message.value(), headers_of(message), event.revision):
            return carried_refusals.as_refused(notice, revision=event.revision)
        return event

    def _read_refusals(self, partitions: list[int]) -> dict[Place, Notice]:
        """The notices that reading their inputs again might not give."""
        if not partitions:
            return {}
        cluster = self._cluster
        sources = partitions_of([cluster.topics.notices], partitions)
        refusals = {}
        reader = OutputReader(cluster.connection, on_unreadable=skip)
        starts = {
            place: max(at, self._since.offsets.get(place, 0)) for place, at in cluster.beginnings(sources).items()
        }
        for message in reading.read(cluster.connection, starts, cluster.settled_ends(sources)):
            notice = reader.record_in(message)
            if isinstance(notice, Notice) and carried_refusals.may_be_carried(notice):
                refusals[message.partition(), notice.offset] = structs.replace(notice, input=b"")
        return refusals
