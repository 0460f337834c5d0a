"""One partition's input through the engine, beside what was published for it."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from math import inf, isclose
from typing import Final

from msgspec import to_builtins

from processor.audit.comparison import TOLERANCE, differences, unexpected
from processor.audit.invariants import Invariants
from processor.audit.published import Entry, PublishedRecords
from processor.audit.report import MAX_LISTED, Difference, StreamReport
from processor.cluster.admin import Cluster, Place
from processor.cluster.partitioner import partition_for
from processor.cluster.reading import Message, forwarded_from, read
from processor.cluster.revisions import AsAnswered
from processor.engine.core import Engine, apply_changes
from processor.engine.events import Configuration, Event, Unusable
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.procedures.rule import DISCOVERY

_SAVE_EVERY: Final = 20_000


@dataclass(frozen=True)
class Scope:
    """What a replay covers. Input below `upto` must be answered, and no record may answer input from `limit` on."""

    partitions: int
    beginnings: Mapping[Place, int]
    ends: Mapping[Place, int]
    upto: Mapping[int, int]
    limit: Mapping[int, int]
    stream: str | None = None


def _digest(origin: tuple[int, int], value: bytes | None) -> int:
    return int.from_bytes(blake2b(b"%d:%d:" % origin + (value or b""), digest_size=16).digest())


class Replay:
    def __init__(self, cluster: Cluster, partition: int, scope: Scope) -> None:
        self._cluster, self._partition, self._scope = cluster, partition, scope
        self._inputs = AsAnswered(cluster.connection.registry())
        self.engine = Engine(referee=self._referee)
        self.reports: dict[str | None, StreamReport] = {}
        # For each stream, a sum over its misplaced inputs less the same over their copies. All partitions' add to 0.
        self.unmatched: Counter[str | None] = Counter()
        self.forwarded = 0
        self.last_input: Message | None = None
        self._invariants: dict[str, Invariants] = {}
        self._answers: list[Entry] = []  # What was published for the input at hand.

    def _report(self, stream: str | None) -> StreamReport:
        return self.reports.get(stream) or self.reports.setdefault(stream, StreamReport(stream, self._partition))

    def note(self, difference: Difference) -> None:
        if self._scope.stream in (None, difference.stream):
            self._report(difference.stream).note(difference)

    def _referee(self, value: float) -> bool:
        return any(
            record.outcome == DISCOVERY and isclose(value, record.e_value or record.p_value or 0.0, rel_tol=TOLERANCE)
            for *_, record in self._answers
            if isinstance(record, Decision)
        )

    def _derives_p(self, record: Record) -> bool:
        row = self.engine.row(record.stream, record.experiment_id) if record.stream and record.experiment_id else None
        return row is not None and not (row.evidence and row.evidence.p_value == row.p_value)

    def _log_is_whole(self) -> bool:
        scope, partition = self._scope, self._partition
        gone = [
            (f"the beginning of {topic} partition {number} is gone, so nothing in it can be proved", 0, beginning)
            for (topic, number), beginning in scope.beginnings.items()
            if number == partition and beginning
        ]
        if (end := scope.ends[self._cluster.topics.events, partition]) < scope.upto[partition]:
            gone.append(
                (f"input that the worker processed in partition {partition} is gone", scope.upto[partition], end)
            )
        for detail, expected, found in gone:
            self.note(Difference("incomplete", detail, scope.stream, None, partition, None, expected, found))
        return not gone

    def run(self, advance: Callable[[int], None]) -> None:
        """`advance` is told of each further stretch of input offsets."""
        if not self._log_is_whole():
            return
        scope, partition, upto = self._scope, self._partition, self._scope.upto[self._partition]
        place, published = (
            (self._cluster.topics.events, partition),
            PublishedRecords(self._cluster, partition, self.note),
        )
        entries = published.entries(scope.beginnings, scope.ends)
        entry, reached = next(entries, None), scope.beginnings[place]
        for count, message in enumerate(read(self._cluster.connection, {place: reached}, scope.ends), 1):
            offset = message.offset()
            if (origin := forwarded_from(message)) and origin[1] < scope.upto.get(origin[0], 0):
                self.unmatched[(message.key() or b"").decode(errors="replace")] -= _digest(origin, message.value())
            if offset >= upto:
                continue
            self._answers = []
            while entry and entry[0] <= offset:
                self._answers.append(entry)
                entry = next(entries, None)
            self._replay(message, offset)
            self.last_input = message
            if count % _SAVE_EVERY == 0:
                self.save()
                advance(offset - reached)
                reached = offset
        while entry:
            if not upto <= entry[0] < scope.limit.get(partition, inf):
                self.note(unexpected(entry[-1], entry[3], partition, "for input that the worker has not processed"))
            entry = next(entries, None)
        if published.disorder and not any(report.difference for report in self.reports.values()):
            self.note(published.disorder)
        advance(max(0, upto - reached))

    def save(self) -> None:
        """Turn the engine's objects into stored bytes, which take far less memory."""
        apply_changes(self.engine.store, self.engine.take_changes())

    def take_silent_tail(self) -> None:
        """Go on over the inputs that follow and cause no record. An earlier revision may have taken them already."""
        self.save()
        scope = self._scope
        place = (self._cluster.topics.events, self._partition)
        for message in read(self._cluster.connection, {place: scope.upto[self._partition]}, scope.ends):
            event = self._inputs.read(message, published=None)
            if partition_for(event.stream, scope.partitions) != self._partition or self.engine.handle(event):
                break
            self.save()
            self.last_input = message
        self.engine = Engine(self.engine.store)  # Forgets the input that ended the tail.

    def _replay(self, message: Message, offset: int) -> None:
        data, scope, partition = message.value(), self._scope, self._partition
        found = [entry[-1] for entry in self._answers]
        # The last, because a record that is out of order comes before the input's own.
        event = self._inputs.read(message, found[-1].revision if found and found[-1].offset == offset else None)
        if found and type(found[0]) is Notice and found[0].offset == offset:
            event = self._as_first_answered(event, found[0])
        expected: list[Record] = []
        if event.stream and partition_for(event.stream, scope.partitions) != partition:
            self.unmatched[event.stream] += _digest((partition, offset), data)
            self.forwarded += 1
        elif scope.stream in (None, event.stream):
            expected = self.engine.handle(event, data or b"", partition, offset)
            report = self._report(event.stream)
            if not report.events:
                report.first_offset = offset
            report.events, report.last_offset = report.events + 1, offset
            if expected and event.revision not in report.revisions:
                report.revisions.append(event.revision)
        if expected != found:
            published = [(entry[-1], entry[3]) for entry in self._answers if scope.stream in (None, entry[-1].stream)]
            for difference in differences(expected, published, partition, self._derives_p):
                self.note(difference)
        for entry in self._answers:
            if scope.stream in (None, entry[-1].stream):
                self._check_alone(entry[-1], entry[3])

    def _as_first_answered(self, event: Event, notice: Notice) -> Event:
        """An input that was refused as malformed or invalid stays refused, whatever this release makes of it."""
        if (
            notice.held
            or notice.code not in ("malformed", "invalid")
            or self._scope.stream not in (None, notice.stream)
        ):
            return event
        refusal = self.engine.refusal_of(event)
        if refusal and (refusal.code, event.stream) == (notice.code, notice.stream):
            return event
        accepted_now = self._report(notice.stream).accepted_now
        if not refusal and len(accepted_now) < MAX_LISTED:
            accepted_now.append(notice.offset)
        configures = isinstance(event.body, Configuration) or getattr(event.body, "is_configuration", False)
        body = (
            Unusable("invalid", notice.message, configures) if notice.code == "invalid" else Unusable("malformed", "")
        )
        return Event(notice.stream, notice.experiment_id, body, time=notice.time, revision=event.revision)

    def _check_alone(self, record: Record, output_offset: int) -> None:
        report = self._report(record.stream)
        if isinstance(record, Notice):
            report.notices += 1
            return
        if type(record) is LevelAssigned:
            report.levels += 1
        else:
            report.decisions += 1
            report.discoveries += record.outcome == DISCOVERY  # type: ignore[union-attr]
        invariants = self._invariants.get(record.stream) or self._invariants.setdefault(record.stream, Invariants())
        if report.difference is None and (broken := invariants.check(record)):
            names = (record.stream, record.experiment_id, self._partition, record.offset)
            report.note(Difference("invariant", broken, *names, None, to_builtins(record), output_offset))
