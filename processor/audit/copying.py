"""A namespace's input, copied into another with more partitions, and the proof that both gave the same records."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Final

from processor.audit.accepted import NOTHING, Accepted
from processor.audit.verify import audit
from processor.cluster.admin import Cluster
from processor.cluster.input_log import InputLog, LoggedInput
from processor.cluster.offsets import partitions_of, refuse_if_open
from processor.cluster.output_reader import OutputReader
from processor.cluster.position import committed_positions
from processor.cluster.reading import headers_of, last_messages, read, read_all
from processor.cluster.requirements import check_topics
from processor.cluster.sending import Sender
from processor.cluster.updates_access import readable_outputs
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress, counting
from processor.common.text import quoted
from processor.engine.records import Record
from processor.wire.headers import Header, headers_for

_ROOM_FOR_HEADERS: Final = 16 * 1024
# Computed numbers are left to the two audits, which allow for another machine's rounding.
_EXACT_FIELDS: Final = (
    "experiment_id",
    "seq",
    "index",
    "procedure",
    "alpha",
    "outcome",
    "winner",
    "ended_by",
    "look",
    "advice",
    "discoveries",
    "code",
    "input_size",
    "held",
    "time",
    "revision",
)

Fingerprints = dict[tuple[str, str | None], "array[int]"]  # Of each record, by its kind and its stream.


def _fingerprint(record: Record) -> int:
    return hash(tuple(getattr(record, name, None) for name in _EXACT_FIELDS))


class Copy:
    """Call the methods in their order here. Each raises `FdrstreamError` if the copy cannot be trusted."""

    def __init__(self, source: Cluster, target: Cluster, accepted: Accepted, processes: int) -> None:
        self._source = source
        self._target = target
        self._accepted = accepted
        self._processes = processes
        topics = source.topics
        self._partitions = source.wait_for(topics.events, *topics.answers)
        self._inputs = partitions_of([topics.events], range(self._partitions))
        self._ends, still_open = source.settle(self._inputs)
        refuse_if_open(still_open)
        self._outputs: list[tuple[str, int]] = []
        self.events = 0
        self.records = 0
        self.new_records = 0  # For input that the source's workers had not processed.

    def audit_source(self, progress: Progress) -> None:
        source = self._source
        with_state = source.partition_counts().get(source.topics.changelog, 0)
        positions = committed_positions(source, list(range(with_state))) if with_state else {}
        partitions = next((each.partitions for each in positions.values()), self._partitions)
        updates = source.access_to(source.topics.updates)
        self._outputs = partitions_of(readable_outputs(source.topics, updates), range(partitions))
        self._audit(source, progress, accepted=self._accepted, partitions=partitions)

    def _audit(self, cluster: Cluster, progress: Progress, accepted: Accepted, partitions: int | None = None) -> None:
        report = audit(cluster, progress=progress, processes=self._processes, accepted=accepted, partitions=partitions)
        for stream in report.streams:
            if difference := stream.difference:
                remedy = difference.remedy or "see `fdrstream audit`"
                raise FdrstreamError(f"the audit of {cluster.topics.events} fails at {difference.describe()}; {remedy}")

    def output_format(self) -> str:
        """That of the source's latest records."""
        last = last_messages(self._source, self._source.ends(self._outputs)).values()
        return "json" if last and all((message.value() or b"").startswith(b"{") for message in last) else "avro"

    def send(self, partitions: int, replication: int | None, progress: Progress) -> None:
        """What the target has from an earlier run is not sent again."""
        target = self._target
        limit = self._source.topic_settings(self._source.topics.events).get("max.message.bytes")
        room = int(limit) + _ROOM_FOR_HEADERS if limit else None
        target.create_topics(partitions, replication, max_input_bytes=room)
        if (found := target.wait_for(target.topics.events)) != partitions:
            raise FdrstreamError(
                f"{target.topics.events} already has {found} partitions; choose another --to-namespace"
            )
        check_topics(target)
        present = self._already_copied(partitions)
        sender = Sender(target, compression="gzip")  # An input may have fitted only because it was compressed.
        advance = counting(sum(self._ends.values()), progress)
        for logged, headers in self._source_inputs():
            identity = hash((logged.data, *headers))
            if present[identity]:
                present[identity] -= 1
            else:
                sender.send(logged.event.stream, logged.data, headers)
            self.events += 1
            if self.events % 10_000 == 0:
                advance(10_000)
        sender.flush()

    def _source_inputs(self) -> Iterator[tuple[LoggedInput, list[Header]]]:
        for logged in InputLog(self._source, self._partitions, stream=None).whole():
            yield logged, headers_for(logged.event, logged.data, original=logged.headers)

    def _already_copied(self, partitions: int) -> Counter[int]:
        events = self._target.topics.events
        messages = read_all(self._target, partitions_of([events], range(partitions)))
        present = Counter(hash((message.value(), *headers_of(message))) for message in messages)
        if present and present - Counter(hash((logged.data, *headers)) for logged, headers in self._source_inputs()):
            raise FdrstreamError(f"{events} holds input that is not from this source; choose another --to-namespace")
        return present

    def is_processed(self, progress: Progress) -> bool:
        target = self._target
        numbers = range(target.wait_for(target.topics.events))
        ends = target.ends(partitions_of([target.topics.events], numbers))  # The copy wrote no transaction markers.
        done = sum(position.offset for position in committed_positions(target, list(numbers)).values())
        progress(done, sum(ends.values()))
        return done >= sum(ends.values())

    def check(self, progress: Progress) -> None:
        target = self._target
        self._audit(target, progress, accepted=NOTHING)
        originals = self._fingerprints(self._source, self._outputs)
        numbers = range(target.wait_for(target.topics.events))
        if (held := sum(target.ends(partitions_of([target.topics.events], numbers)).values())) != self.events:
            raise FdrstreamError(f"{target.topics.events} has {held:,} inputs where {self.events:,} were copied")
        copies = self._fingerprints(target, partitions_of(target.topics.outputs, numbers))
        for (kind, stream), original in originals.items():
            copy = copies[kind, stream]
            # Inputs with no stream come together from all partitions, in no fixed order.
            if Counter(original) - Counter(copy) if stream is None else copy[: len(original)] != original:
                raise FdrstreamError(f"the copy's {kind} records differ for the stream {quoted(stream)}; do not use it")
        self.records = sum(map(len, originals.values()))
        self.new_records = sum(map(len, copies.values())) - self.records
        if self._source.ends(self._inputs, committed=False) != self._ends:
            events = self._source.topics.events
            raise FdrstreamError(f"{events} grew during the copy; stop its producers and workers, and run this again")

    def _fingerprints(self, cluster: Cluster, outputs: list[tuple[str, int]]) -> Fingerprints:
        reader = OutputReader(cluster.connection)
        found: Fingerprints = defaultdict(lambda: array("q"))
        for message in read(cluster.connection, starts=cluster.beginnings(outputs), ends=cluster.settled_ends(outputs)):
            is_accepted_stray = (message.topic(), message.partition(), message.offset()) in self._accepted.strays
            if not is_accepted_stray and (record := reader.record_in(message)):
                found[type(record).__name__, record.stream].append(_fingerprint(record))
        return found
