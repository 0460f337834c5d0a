"""One partition's input through the engine, beside what was published for it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import takewhile
from math import inf, isclose
from typing import Any, Final

from msgspec import to_builtins

from processor.audit.answered_inputs import AnsweredInputs
from processor.audit.forwarding import Forwarding
from processor.audit.invariants import Invariants
from processor.audit.published import Published, PublishedRecords
from processor.audit.record_diff import TOLERANCE, differences, unexpected
from processor.audit.replay_state import ReplayState
from processor.audit.report import Discrepancy, StreamReport, Superseded
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.input_reading import read_input
from processor.cluster.large_values import checksum_of
from processor.cluster.offsets import LostInput
from processor.cluster.reading import Message
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION
from processor.common.text import quoted
from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress, Record
from processor.outcomes.superseded import superseded_formula
from processor.procedures.rule import DISCOVERY
from processor.wire.partitioner import partition_for

_SAVE_EVERY: Final = 20_000


class Replay:
    """It goes on from `state`, which it takes over."""

    def __init__(self, cluster: Cluster, partition: int, scope: Scope, state: ReplayState) -> None:
        self._cluster = cluster
        self._partition = partition
        self._scope = scope
        self._state = state
        self._source = (cluster.topics.events, partition)
        self._inputs = AnsweredInputs(cluster, partition, scope, self._report_if_covered, revision=state.revision)
        self._invariants = defaultdict(Invariants, state.invariants)
        self._answers: list[Published] = []  # What was published for the input at hand.
        self.engine = Engine(state.store, tie_breaker=self._was_published_as_discovery)
        self.reports = {report.stream: report for report in state.reports}
        self.forwarding = Forwarding(scope, events_topic=cluster.topics.events, state=state)
        self.replayed = 0
        self.unprocessed = 0
        self.last_input: Message | None = None

    @property
    def agrees(self) -> bool:
        return not any(report.difference for report in self.reports.values())

    def run(self, reach: Callable[[int], None]) -> None:
        """`reach` is told from time to time of the input offset that it has come to."""
        try:
            if self._log_is_whole():
                self._replay_all(reach)
        except LostInput as loss:
            self.note(self._loss(f"{loss.what}, so nothing from there on can be proved", offset=loss.first))

    def state(self) -> ReplayState:
        """For a replay that agrees."""
        state = self._state
        self.engine.save()
        self.forwarding.save_in(state)
        if self.last_input:
            state.next_offsets["events"] = self.last_input.offset() + 1
            state.last_checksum = checksum_of(self.last_input.value())
        state.revision = self._inputs.revision
        state.invariants = dict(self._invariants)
        state.reports = list(self.reports.values())
        return state

    def _published_records(self) -> PublishedRecords:
        starts = dict(self._state.next_offsets)
        return PublishedRecords(self._cluster, self._partition, scope=self._scope, starts=starts, note=self.note)

    def _processed_inputs(self, reach: Callable[[int], None]) -> Iterator[Message]:
        upto = self._scope.upto[self._partition]
        starts = {self._source: self._state.next_offsets.get("events", 0)}
        for message in read_input(self._cluster.connection, starts=starts, ends=self._scope.ends):
            is_processed = message.offset() < upto
            if message.headers():
                self.forwarding.count_if_a_copy(message, is_processed)
            if not is_processed:
                self.unprocessed += 1
                continue
            yield message
            self.last_input = message
            self.replayed += 1
            if self.replayed % _SAVE_EVERY == 0:
                self.engine.save()  # Stored bytes take far less memory than the engine's objects.
                reach(message.offset())
        reach(upto)

    def _replay_all(self, reach: Callable[[int], None]) -> None:
        scope = self._scope
        published = self._published_records()
        records = published.in_order()
        waiting = next(records, None)
        furthest: list[Published] = []  # An answer to each of the last two inputs that have any.
        for message in self._processed_inputs(reach):
            offset = message.offset()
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
        while waiting:
            if not scope.upto[self._partition] <= waiting.input_offset < scope.limit.get(self._partition, inf):
                self.note(unexpected(waiting, self._partition, why="for input that the worker has not processed"))
            waiting = next(records, None)
        if published.disorder and self.agrees:
            self.note(published.disorder)
        if furthest and self._partition not in scope.positions:
            self._suspect_the_last(furthest)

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

    def _is_misplaced(self, event: Event) -> bool:
        return event.stream is not None and partition_for(event.stream, self._scope.partitions) != self._partition

    def _expected_for(self, message: Message, answer: Record | None) -> list[Record]:
        event = self._inputs.read(message, answer=answer, engine=self.engine)
        if self._is_misplaced(event):
            self.forwarding.count_misplaced(event.stream or "", message)
            return []
        if not self._scope.covers(event.stream):
            return []
        offset = message.offset()
        expected = self.engine.handle(event, data=message.value() or b"", partition=self._partition, offset=offset)
        self._report(event.stream).count_input(offset, revision=event.revision if expected else None)
        if self._scope.checks_updates:
            return expected
        for correction in (record for record in expected if isinstance(record, Correction)):
            self._count_correction(correction)
            self._invariants[correction.stream].check(correction)  # Or they could not follow the budget.
        return [record for record in expected if not isinstance(record, Progress | Correction)]

    def _replay(self, message: Message, offset: int) -> None:
        found = [answer.record for answer in self._answers]
        # The last, because a record that is out of order comes before the input's own.
        expected = self._expected_for(message, answer=found[-1] if found and found[-1].offset == offset else None)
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
        self._state.next_offsets[record.topic] = published.output_offset + 1
        if type(record) is LevelAssigned:  # With msgspec's classes, an `isinstance` that fails is slow.
            report.levels += 1
        elif type(record) is Decision:
            report.decisions += 1
            report.discoveries += record.outcome == DISCOVERY
            self._note_if_superseded(record, report)
        elif type(record) is Correction:
            self._count_correction(record)
        else:
            report.notices += type(record) is Notice
            report.updates += type(record) is Progress
            return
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
        if report.revisions == [REVISION]:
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
