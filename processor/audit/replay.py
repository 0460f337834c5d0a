"""One partition's input through the engine, beside what was published for it."""

from collections import Counter, defaultdict
from collections.abc import Callable
from hashlib import blake2b
from math import inf, isclose
from typing import Final

from msgspec import to_builtins

from processor.audit.comparison import TOLERANCE, differences, unexpected
from processor.audit.invariants import Invariants
from processor.audit.published import Published, PublishedRecords
from processor.audit.report import MAX_LISTED, Difference, StreamReport
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.partitioner import partition_for
from processor.cluster.reading import Message, forwarded_from, read
from processor.cluster.revisions import AsAnswered
from processor.engine.core import Engine
from processor.engine.events import Configuration, Event, Unusable
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.procedures.rule import DISCOVERY

_SAVE_EVERY: Final = 20_000


def _digest(partition: int, offset: int, value: bytes | None) -> int:
    return int.from_bytes(blake2b(b"%d:%d:" % (partition, offset) + (value or b""), digest_size=16).digest())


class Replay:
    def __init__(self, cluster: Cluster, partition: int, scope: Scope) -> None:
        self._cluster = cluster
        self._partition = partition
        self._scope = scope
        self._source = (cluster.topics.events, partition)
        self._inputs = AsAnswered(cluster.connection.registry())
        self._invariants: defaultdict[str, Invariants] = defaultdict(Invariants)
        self._answers: list[Published] = []  # What was published for the input at hand.
        self.engine = Engine(tie_breaker=self._was_published_as_discovery)
        self.reports: dict[str | None, StreamReport] = {}
        # For each stream, a sum over its misplaced inputs less the same over their copies. All partitions' add to 0.
        self.unmatched: Counter[str | None] = Counter()
        self.forwarded = 0
        self.last_input: Message | None = None

    def run(self, advance: Callable[[int], None]) -> None:
        """`advance` is told of each further stretch of input offsets."""
        if not self._log_is_whole():
            return
        scope = self._scope
        upto = scope.upto[self._partition]
        published = PublishedRecords(self._cluster, self._partition, note=self._note)
        records = published.in_order(starts=scope.beginnings, ends=scope.ends)
        waiting = next(records, None)
        reached = scope.beginnings[self._source]
        messages = read(self._cluster.connection, starts={self._source: reached}, ends=scope.ends)
        for count, message in enumerate(messages, 1):
            offset = message.offset()
            self._count_if_forwarded(message)
            if offset >= upto:
                continue
            self._answers = []
            while waiting and waiting.input_offset <= offset:
                self._answers.append(waiting)
                waiting = next(records, None)
            self._replay(message, offset)
            self.last_input = message
            if count % _SAVE_EVERY == 0:
                self.engine.save()  # Stored bytes take far less memory than the engine's objects.
                advance(offset - reached)
                reached = offset
        while waiting:
            if not upto <= waiting.input_offset < scope.limit.get(self._partition, inf):
                self._note(unexpected(waiting, self._partition, why="for input that the worker has not processed"))
            waiting = next(records, None)
        if published.disorder and not any(report.difference for report in self.reports.values()):
            self._note(published.disorder)
        advance(max(0, upto - reached))

    def take_silent_tail(self) -> None:
        """Go on over the inputs that follow and cause no record. An earlier revision may have taken them already."""
        self.engine.save()
        scope = self._scope
        starts = {self._source: scope.upto[self._partition]}
        for message in read(self._cluster.connection, starts=starts, ends=scope.ends):
            event = self._inputs.read(message, published=None)
            if self._is_misplaced(event) or self.engine.handle(event):
                break
            self.engine.save()
            self.last_input = message
        self.engine = Engine(self.engine.store)  # Forgets the input that ended the tail.

    def _report(self, stream: str | None) -> StreamReport:
        if stream not in self.reports:
            self.reports[stream] = StreamReport(stream=stream, partition=self._partition)
        return self.reports[stream]

    def _note(self, difference: Difference) -> None:
        if self._scope.covers(difference.stream):
            self._report(difference.stream).note(difference)

    def _log_is_whole(self) -> bool:
        scope = self._scope
        losses = []
        for (topic, partition), beginning in scope.beginnings.items():
            if partition == self._partition and beginning:
                detail = f"the beginning of {topic} partition {partition} is gone, so nothing in it can be proved"
                losses.append(self._loss(detail, expected=0, found=beginning))
        upto = scope.upto[self._partition]
        if scope.ends[self._source] < upto:
            detail = f"input that the worker processed in partition {self._partition} is gone"
            losses.append(self._loss(detail, expected=upto, found=scope.ends[self._source]))
        for loss in losses:
            self._note(loss)
        return not losses

    def _loss(self, detail: str, expected: int, found: int) -> Difference:
        return Difference(
            kind="incomplete",
            detail=detail,
            stream=self._scope.stream,
            partition=self._partition,
            expected=expected,
            found=found,
        )

    def _count_if_forwarded(self, message: Message) -> None:
        if origin := forwarded_from(message):
            partition, offset = origin
            if offset < self._scope.upto.get(partition, 0):
                stream = (message.key() or b"").decode(errors="replace")
                self.unmatched[stream] -= _digest(partition, offset, message.value())

    def _is_misplaced(self, event: Event) -> bool:
        return event.stream is not None and partition_for(event.stream, self._scope.partitions) != self._partition

    def _replay(self, message: Message, offset: int) -> None:
        data = message.value()
        found = [answer.record for answer in self._answers]
        # The last, because a record that is out of order comes before the input's own.
        event = self._inputs.read(
            message, published=found[-1].revision if found and found[-1].offset == offset else None
        )
        if found and type(found[0]) is Notice and found[0].offset == offset:
            event = self._as_first_answered(event, notice=found[0])
        expected: list[Record] = []
        if self._is_misplaced(event):
            self.unmatched[event.stream] += _digest(self._partition, offset, data)
            self.forwarded += 1
        elif self._scope.covers(event.stream):
            expected = self.engine.handle(event, data=data or b"", partition=self._partition, offset=offset)
            self._report(event.stream).count_input(offset, revision=event.revision if expected else None)
        answers = self._answers
        if self._scope.stream is not None:
            answers = [answer for answer in answers if answer.record.stream == self._scope.stream]
        if expected != found:
            for difference in differences(expected, answers, partition=self._partition, derives_p=self._derives_p):
                self._note(difference)
        for answer in answers:
            self._check_alone(answer)

    def _as_first_answered(self, event: Event, notice: Notice) -> Event:
        """An input that was refused as malformed or invalid stays refused, whatever this release makes of it."""
        if notice.held or notice.code not in ("malformed", "invalid") or not self._scope.covers(notice.stream):
            return event
        refusal = self.engine.refusal_of(event)
        if refusal and refusal.code == notice.code and event.stream == notice.stream:
            return event
        accepted_now = self._report(notice.stream).accepted_now
        if not refusal and len(accepted_now) < MAX_LISTED:
            accepted_now.append(notice.offset)
        body = Unusable("malformed", "")
        if notice.code == "invalid":
            configures = isinstance(event.body, Configuration) or getattr(event.body, "is_configuration", False)
            body = Unusable("invalid", notice.message, is_configuration=configures)
        return Event(
            stream=notice.stream,
            experiment_id=notice.experiment_id,
            body=body,
            time=notice.time,
            revision=event.revision,
        )

    def _check_alone(self, published: Published) -> None:
        record = published.record
        report = self._report(record.stream)
        if isinstance(record, Notice):
            report.notices += 1
            return
        if isinstance(record, LevelAssigned):
            report.levels += 1
        else:
            report.decisions += 1
            report.discoveries += record.outcome == DISCOVERY
        if report.difference is None and (broken := self._invariants[record.stream].check(record)):
            difference = Difference.about(
                record,
                self._partition,
                kind="invariant",
                detail=broken,
                found=to_builtins(record),
                output_offset=published.output_offset,
            )
            report.note(difference)

    def _was_published_as_discovery(self, statistic: float) -> bool:
        for answer in self._answers:
            record = answer.record
            if isinstance(record, Decision) and record.outcome == DISCOVERY:
                published = record.e_value or record.p_value or 0.0
                if isclose(statistic, published, rel_tol=TOLERANCE):
                    return True
        return False

    def _derives_p(self, record: Record) -> bool:
        row = self.engine.row(record.stream, record.experiment_id) if record.stream and record.experiment_id else None
        return row is not None and not (row.evidence and row.evidence.p_value == row.p_value)
