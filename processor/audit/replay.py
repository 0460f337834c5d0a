"""One partition's input through the engine, beside what was published for it."""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from hashlib import blake2b
from itertools import takewhile
from math import inf, isclose
from typing import Any, Final

from msgspec import to_builtins

from processor.audit.answered_inputs import AnsweredInputs
from processor.audit.invariants import Invariants
from processor.audit.published import Published, PublishedRecords
from processor.audit.record_diff import TOLERANCE, differences, unexpected
from processor.audit.report import Discrepancy, StreamReport, Superseded
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.input_reading import read_input
from processor.cluster.offsets import LostInput
from processor.cluster.reading import Message, headers_of
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION
from processor.common.text import quoted
from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress, Record
from processor.outcomes.superseded import superseded_formula
from processor.procedures.rule import DISCOVERY
from processor.wire.headers import forwarded_from, meaning_of
from processor.wire.partitioner import partition_for

_SAVE_EVERY: Final = 20_000


def _digest(partition: int, offset: int, message: Message) -> int:
    """Of a misplaced input and of its copy alike."""
    data = message.value()
    origin = repr((partition, offset, meaning_of(data, headers_of(message)))).encode()
    return int.from_bytes(blake2b(origin + (data or b""), digest_size=16).digest())


class Replay:
    def __init__(self, cluster: Cluster, partition: int, scope: Scope) -> None:
        self._cluster = cluster
        self._partition = partition
        self._scope = scope
        self._source = (cluster.topics.events, partition)
        self._inputs = AnsweredInputs(cluster, partition, scope, report_of=self._report_if_covered)
        self._invariants: defaultdict[str, Invariants] = defaultdict(Invariants)
        self._answers: list[Published] = []  # What was published for the input at hand.
        self.engine = Engine(tie_breaker=self._was_published_as_discovery)
        self.reports: dict[str | None, StreamReport] = {}
        # For each stream, a sum over its misplaced inputs less the same over their copies. All partitions' add to 0.
        self.unmatched: Counter[str | None] = Counter()
        self.forwarded = 0
        self.unprocessed = 0
        self.last_input: Message | None = None

    @property
    def agrees(self) -> bool:
        return not any(report.difference for report in self.reports.values())

    def run(self, advance: Callable[[int], None]) -> None:
        """`advance` is told of each further stretch of input offsets."""
        try:
            if self._log_is_whole():
                self._replay_all(advance)
        except LostInput as loss:
            self.note(self._loss(f"{loss.what}, so nothing from there on can be proved", offset=loss.first))

    def _replay_all(self, advance: Callable[[int], None]) -> None:
        scope = self._scope
        upto = scope.upto[self._partition]
        published = PublishedRecords(self._cluster, self._partition, accepted=scope.accepted, note=self.note)
        records = published.in_order(starts=scope.beginnings, ends=scope.ends)
        waiting = next(records, None)
        furthest: list[Published] = []  # An answer to each of the last two inputs that have any.
        reached = scope.beginnings[self._source]
        messages = read_input(self._cluster.connection, starts={self._source: reached}, ends=scope.ends)
        for count, message in enumerate(messages, 1):
            offset = message.offset()
            self._count_if_forwarded(message)
            if offset >= upto:
                self.unprocessed += 1
                continue
            self._answers = []
            while waiting and waiting.input_offset <= offset:
                self._answers.append(waiting)
                waiting = next(records, None)
            if self._answers:
                furthest = [*furthest[-1:], self._answers[-1]]
            try:
                self._replay(message, offset)
            except FdrstreamError:
                raise
            except Exception as error:  # A worker would have paused here, and it went on.
                self._give_up(offset, error)
                return
            self.last_input = message
            if count % _SAVE_EVERY == 0:
                self.engine.save()  # Stored bytes take far less memory than the engine's objects.
                advance(offset - reached)
                reached = offset
        while waiting:
            if not upto <= waiting.input_offset < scope.limit.get(self._partition, inf):
                self.note(unexpected(waiting, self._partition, why="for input that the worker has not processed"))
            waiting = next(records, None)
        if published.disorder and self.agrees:
            self.note(published.disorder)
        if furthest and self._partition not in scope.positions:
            self._suspect_the_last(furthest)
        advance(max(0, upto - reached))

    def _suspect_the_last(self, furthest: list[Published]) -> None:
        """With no position, one stray record can make all the input before it look processed."""
        *earlier, last = furthest
        sound_upto = earlier[0].input_offset if earlier else -1
        for report in self.reports.values():
            difference = report.difference
            if (
                difference
                and not difference.remedy
                and difference.offset is not None
                and difference.offset > sound_upto
            ):
                remedy = last.remedy(self._partition)
                difference.remedy = f"only one later record says that a worker came this far; {remedy}"

    def take_silent_tail(self) -> None:
        """Go on over the inputs that follow and cause no record. An earlier revision may have taken them already."""
        self.engine.save()
        scope = self._scope
        starts = {self._source: scope.upto[self._partition]}
        with closing(read_input(self._cluster.connection, starts=starts, ends=scope.ends)) as messages:
            for message in takewhile(self._is_silent, messages):
                self.engine.save()
                self.last_input = message
        self.engine = Engine(self.engine.store)  # Forgets the input that ended the tail.

    def _is_silent(self, message: Message) -> bool:
        try:
            event = self._inputs.read(message, answer=None, engine=self.engine)
            return not self._is_misplaced(event) and not self.engine.handle(event)
        except FdrstreamError:
            raise
        except Exception:  # A worker will pause there.
            return False

    def _give_up(self, offset: int, error: Exception) -> None:
        difference = Discrepancy(
            kind="incomplete",
            detail=f"the engine raises {quoted(error, width=200)} at this input, so nothing after it can be proved",
            stream=self._scope.stream,
            partition=self._partition,
            offset=offset,
        )
        self.note(difference)

    def _report_if_covered(self, stream: str | None) -> StreamReport | None:
        return self._report(stream) if self._scope.covers(stream) else None

    def _report(self, stream: str | None) -> StreamReport:
        if stream not in self.reports:
            self.reports[stream] = StreamReport(stream=stream, partition=self._partition)
        return self.reports[stream]

    def note(self, difference: Discrepancy) -> None:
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
            self.note(loss)
        return not losses

    def _loss(self, detail: str, **more: Any) -> Discrepancy:
        return Discrepancy(
            kind="incomplete",
            detail=detail,
            stream=self._scope.stream,
            partition=self._partition,
            remedy="restore a backup, as docs/recovery.md says",
            **more,
        )

    def _count_if_forwarded(self, message: Message) -> None:
        if origin := forwarded_from(headers_of(message)):
            partition, offset = origin
            if offset < self._scope.upto.get(partition, 0) or self._will_be_forwarded_again(partition, offset):
                stream = (message.key() or b"").decode(errors="replace")
                self.unmatched[stream] -= _digest(partition, offset, message)

    def _will_be_forwarded_again(self, partition: int, offset: int) -> bool:
        """A copy and the position past its original are written together, so one without the other is no worker's."""
        scope = self._scope
        return (
            partition in scope.positions and scope.limit[partition] <= offset < scope.ends[self._source[0], partition]
        )

    def _is_misplaced(self, event: Event) -> bool:
        return event.stream is not None and partition_for(event.stream, self._scope.partitions) != self._partition

    def _replay(self, message: Message, offset: int) -> None:
        data = message.value()
        found = [answer.record for answer in self._answers]
        # The last, because a record that is out of order comes before the input's own.
        own = found[-1] if found and found[-1].offset == offset else None
        event = self._inputs.read(message, answer=own, engine=self.engine)
        expected: list[Record] = []
        if self._is_misplaced(event):
            self.unmatched[event.stream] += _digest(self._partition, offset, message)
            self.forwarded += 1
        elif self._scope.covers(event.stream):
            expected = self.engine.handle(event, data=data or b"", partition=self._partition, offset=offset)
            self._report(event.stream).count_input(offset, revision=event.revision if expected else None)
            if not self._scope.checks_updates:
                for correction in (record for record in expected if isinstance(record, Correction)):
                    self._count_correction(correction)
                    self._invariants[correction.stream].check(correction)  # Or they could not follow the budget.
                expected = [record for record in expected if not isinstance(record, Progress | Correction)]
        answers = self._answers
        if self._scope.stream is not None:
            answers = [answer for answer in answers if answer.record.stream == self._scope.stream]
        if expected != found:
            for difference in differences(expected, answers, partition=self._partition, derives_p=self._derives_p):
                self.note(difference)
        for answer in answers:
            self._check_alone(answer)

    def _check_alone(self, published: Published) -> None:
        record = published.record
        report = self._report(record.stream)
        if isinstance(record, Notice):
            report.notices += 1
        elif isinstance(record, Progress):
            report.updates += 1
        if not isinstance(record, LevelAssigned | Decision | Correction):
            return
        if isinstance(record, LevelAssigned):
            report.levels += 1
        elif isinstance(record, Correction):
            self._count_correction(record)
        else:
            report.decisions += 1
            report.discoveries += record.outcome == DISCOVERY
            self._note_if_superseded(record, report)
        if report.difference is None and (broken := self._invariants[record.stream].check(record)):
            difference = Discrepancy.about(
                record,
                self._partition,
                kind="invariant",
                detail=broken,
                found=to_builtins(record),
                output_offset=published.output_offset,
            )
            report.note(difference)

    def _count_correction(self, correction: Correction) -> None:
        report = self._report(correction.stream)
        report.corrections += 1
        report.wins_by_correction += correction.makes_a_win
        report.discoveries += (correction.outcome == DISCOVERY) - (correction.previous_outcome == DISCOVERY)

    def _note_if_superseded(self, decision: Decision, report: StreamReport) -> None:
        if min(report.revisions, default=REVISION) == REVISION:
            return
        row = self.engine.row(decision.stream, decision.experiment_id)
        if row and row.design:
            takes_looks = row.design.sequential is not None
            cap = self.engine.level_cap(decision.stream)
            if formula := superseded_formula(decision, started_under=row.revision, takes_looks=takes_looks, cap=cap):
                report.superseded.append(Superseded(decision.experiment_id, outcome=decision.outcome, formula=formula))

    def _was_published_as_discovery(self, statistic: float) -> bool:
        for answer in self._answers:
            record = answer.record
            if isinstance(record, Decision | Correction) and record.outcome == DISCOVERY:
                published = getattr(record, "e_value", None) or record.p_value or 0.0
                if isclose(statistic, published, rel_tol=TOLERANCE):
                    return True
        return False

    def _derives_p(self, record: Record) -> bool:
        row = self.engine.row(record.stream, record.experiment_id) if record.stream and record.experiment_id else None
        return row is not None and not (row.evidence and row.evidence.p_value == row.p_value)
