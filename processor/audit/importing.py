"""A log's input, sent into a new namespace, and the proof that it gave the same records there."""

from collections import Counter
from collections.abc import Iterator
from typing import Final, NamedTuple, Protocol

from processor.audit.accepted import NOTHING, Accepted
from processor.audit.fingerprints import Fingerprints
from processor.audit.verify import audit
from processor.cluster.admin import Cluster
from processor.cluster.input_reading import read_input
from processor.cluster.large_values import whole
from processor.cluster.offsets import TopicAndPartition, partitions_of, refuse_if_open
from processor.cluster.output_reader import OutputReader
from processor.cluster.position import committed_positions
from processor.cluster.reading import headers_of, last_messages, read
from processor.cluster.requirements import check_topics
from processor.cluster.sending import Sender
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress, counting
from processor.engine.records import Record
from processor.wire.headers import IMPORT, Header, Headers

_ROOM_FOR_HEADERS: Final = 16 * 1024


class ImportedInput(NamedTuple):
    stream: str | None
    data: bytes | None
    headers: list[Header]


class ImportSource(Protocol):
    """`mark` is its header on each input. With `is_exact`, the inputs have their original bytes."""

    mark: Header
    is_exact: bool
    expected_inputs: int
    max_input_bytes: int | None
    if_target_is_taken: str

    def inputs(self) -> Iterator[ImportedInput]: ...
    def records(self) -> Iterator[Record]: ...


def require_audit(
    cluster: Cluster, progress: Progress, processes: int, accepted: Accepted = NOTHING, partitions: int | None = None
) -> None:
    report = audit(cluster, progress=progress, processes=processes, accepted=accepted, partitions=partitions)
    for stream in report.streams:
        if difference := stream.difference:
            remedy = difference.remedy or "see `fdrstream audit`"
            raise FdrstreamError(f"the audit of {cluster.topics.events} fails at {difference.describe()}; {remedy}")


def published_records(cluster: Cluster, outputs: list[TopicAndPartition], accepted: Accepted) -> Iterator[Record]:
    messages = read(cluster.connection, starts=cluster.beginnings(outputs), ends=cluster.settled_ends(outputs))
    genuine = (each for each in messages if (each.topic(), each.partition(), each.offset()) not in accepted.strays)
    return OutputReader(cluster.connection).records_in(genuine)


def output_format_of(cluster: Cluster, outputs: list[TopicAndPartition]) -> str:
    """That of the latest records."""
    last = last_messages(cluster, cluster.ends(outputs)).values()
    return "json" if last and all((message.value() or b"").startswith(b"{") for message in last) else "avro"


def max_input_bytes_of(cluster: Cluster) -> int | None:
    limit = cluster.topic_settings(cluster.topics.events).get("max.message.bytes")
    return int(limit) if limit else None


class Import:
    """Call the methods in their order here. Each raises `FdrstreamError` if the target cannot be trusted."""

    def __init__(self, source: ImportSource, target: Cluster, partitions: int) -> None:
        self._source = source
        self.target = target
        self._numbers = range(partitions)
        self._inputs = partitions_of([target.topics.events], self._numbers)
        self.events = 0

    def send(self, replication: int | None, progress: Progress) -> None:
        """What the target has from an earlier run is not sent again."""
        source = self._source
        target = self.target
        room = source.max_input_bytes and source.max_input_bytes + _ROOM_FOR_HEADERS
        target.create_topics(len(self._numbers), replication, max_input_bytes=room)
        if (found := target.wait_for(target.topics.events)) != len(self._numbers):
            raise FdrstreamError(f"{target.topics.events} already has {found} partitions; {source.if_target_is_taken}")
        check_topics(target)
        present = self._already_there()
        sender = Sender(target, compression="gzip")  # An input may have fitted only because it was compressed.
        advance = counting(source.expected_inputs, progress)
        for each in source.inputs():
            headers = [source.mark, *each.headers]
            identity = self._identity(each.data, headers)
            if present[identity]:
                present[identity] -= 1
            else:
                sender.send(each.stream, each.data, headers)
            self.events += 1
            if self.events % 10_000 == 0:
                advance(10_000)
        sender.flush()

    def _identity(self, data: bytes | None, headers: Headers) -> int:
        """A copy that release 0.2 began has no mark. A restore needs it, so that it never adds to a live namespace."""
        return hash((data, *(each for each in headers if each[0] != IMPORT or not self._source.is_exact)))

    def _already_there(self) -> Counter[int]:
        source = self._source
        ends, still_open = self.target.settle(self._inputs)
        refuse_if_open(still_open)
        messages = read_input(self.target.connection, starts=self.target.beginnings(self._inputs), ends=ends)
        present = Counter(self._identity(whole(each.value()), headers_of(each)) for each in messages)
        due = (self._identity(each.data, [source.mark, *each.headers]) for each in source.inputs())
        if present and present - Counter(due):
            foreign = f"{self.target.topics.events} holds input that is not from this source"
            raise FdrstreamError(f"{foreign}; {source.if_target_is_taken}")
        return present

    def is_processed(self, progress: Progress) -> bool:
        ends = self.target.ends(self._inputs)  # The import wrote no transaction markers.
        done = sum(position.offset for position in committed_positions(self.target, list(self._numbers)).values())
        progress(done, sum(ends.values()))
        return done >= sum(ends.values())

    def check(self, progress: Progress, processes: int) -> tuple[Fingerprints, Fingerprints]:
        """Returns those of the source, and of the target."""
        target = self.target
        require_audit(target, progress, processes=processes)
        if (held := sum(target.ends(self._inputs).values())) != self.events:
            raise FdrstreamError(f"{target.topics.events} has {held:,} inputs where {self.events:,} were sent")
        originals = Fingerprints(self._source.records(), same_bytes=self._source.is_exact)
        outputs = partitions_of(target.topics.outputs, self._numbers)
        copies = Fingerprints(published_records(target, outputs, NOTHING), same_bytes=self._source.is_exact)
        if difference := originals.first_difference(copies):
            raise FdrstreamError(
                f"{difference}; do not use {target.topics.events}, and see `fdrstream audit` of the source"
            )
        return originals, copies
