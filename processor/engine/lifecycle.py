"""What an admitted event does to its stream."""

from collections.abc import Sequence

from processor.common.errors import Refusal
from processor.common.revisions import REVISIONS
from processor.engine import looks, planned, record_builders, retests, reviews, waiting
from processor.engine.admission import check_evidence, check_room
from processor.engine.corrections import CheckedCorrection
from processor.engine.events import Abandonment, CorrectionRequest, Look
from processor.engine.record_builders import Trigger
from processor.engine.records import Notice, Record
from processor.engine.state import Actors, Row, StreamState
from processor.inference.pairs import Pair
from processor.inference.results import Result
from processor.procedures.catalogue import Settings
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import DISCOVERY, NO_DISCOVERY, Learnt, Test, Verdict


class Step(Trigger, gc=False):
    """The handling of one input, and the records that it causes."""

    stream: StreamState
    records: list[Record]

    def notify(self, code: str, message: str, row: Row | None = None) -> Notice:
        notice = record_builders.notice(self, code, message, row=row)
        if row and row.test and self.stream.rule.has_floors:
            notice.floor = row.test.rule_state
        self.records.append(notice)
        return notice

    def configure(self, settings: Settings) -> None:
        self.stream.adopt(settings)
        self.stream.counters.configured = True
        self.stream.counters.configuration_refused = False
        if self.event.acknowledge:
            self.notify("accepted", f"the stream uses {settings.procedure}")

    def start(self, experiment_id: str, held: Row | None, design: Design) -> None:
        if held:
            waiting.count_held(self.stream, held, change=-1)
        if design.margins:
            self.stream.counters.do_no_harm = design.is_do_no_harm
        row = held or Row()
        if self.event.actor:
            row.actors = Actors(started_by=self.event.actor, finished_by=(row.actors or Actors()).finished_by)
        self._assign_level(experiment_id, row, design)
        if held:
            self._release_held(experiment_id, held)
        if self.stream.counters.retests_due < self.stream.counters.retests_queued:
            self._run_due_retests()

    def end(
        self, experiment_id: str, row: Row | None, end: Evidence | Abandonment, pairs: Sequence[Pair] | None
    ) -> None:
        row = row or Row(held=True, revision=self.event.revision)
        self._note_the_end(row)
        if isinstance(end, Evidence):
            row.evidence = end
        else:
            row.abandonment = end
        self.stream.rows.put(experiment_id, row)
        if row.held:
            waiting.count_held(self.stream, row, change=1)
            self.notify("held", "the experiment has not started; this result is kept until it does")
        elif not self._conclude(experiment_id, row, pairs):
            self.notify("pending", "the result is taken, and its decision must wait for other tests", row)

    def observe(self, experiment_id: str, row: Row, look: Look, pairs: Sequence[Pair]) -> None:
        self.stream.rows.put(experiment_id, row)
        advised = None
        # A header can ask for an earlier revision, which must not judge a test that a later one started.
        if look.results and REVISIONS[max(self.event.revision, row.revision)].gives_advice:
            advised = looks.take_with_advice(row, look, pairs, rule=self.stream.rule)
            ends_the_test = advised.ends_the_test
        else:
            ends_the_test = looks.take(row, look, pairs, rule=self.stream.rule)
        if not ends_the_test and self.event.acknowledge and isinstance(self.event.body, Look):
            self.notify("pending", "the look is taken, and decides nothing yet", row)
        progress = record_builders.progress(self, row, advised) if advised else None
        if progress:
            self.records.append(progress)
        if ends_the_test:
            self._note_the_end(row)
            self._conclude(experiment_id, row)
            if progress:
                progress.outcome = row.outcome

    def correct(self, experiment_id: str, before: Row, request: CorrectionRequest, checked: CheckedCorrection) -> None:
        row = checked.row
        self.stream.rows.put(experiment_id, row)
        if row.outcome and self.stream.rule.takes_rewards_back:
            self._adjust_the_budget(before, row)
        self.records.append(record_builders.correction(self, self.stream, request, before=before, row=row))
        if checked.look and checked.pairs:
            self.observe(experiment_id, row, checked.look, checked.pairs)
        if self.event.acknowledge:
            self.notify("accepted", f"correction {request.number} is taken", row)

    def _adjust_the_budget(self, before: Row, row: Row) -> None:
        counters = self.stream.counters
        rule = self.stream.rule
        assert row.test and row.test.level is not None and rule.budget
        then, now = (Learnt(p=each.p_value, discovery=each.outcome == DISCOVERY) for each in (before, row))
        counters.discoveries += now.discovery - then.discovery
        counters.charged -= rule.budget.refund_change(row.test.level, then, now)
        rule.correct(row.test, then, now)

    def review(self, experiment_id: str, row: Row, results: Sequence[Result]) -> bool:
        """For results that were only a repeat. Returns whether they changed the row."""
        found = reviews.review_of(row, results, rule=self.stream.rule)
        if found:
            record = record_builders.progress(self, row, found[0])
            record.reason = found[1]
            self.records.append(record)
            self.stream.rows.put(experiment_id, row)
        return found is not None

    def _note_the_end(self, row: Row) -> None:
        row.ended_at = self.event.time
        if self.event.actor:
            row.actors = Actors(started_by=(row.actors or Actors()).started_by, finished_by=self.event.actor)

    def _assign_level(self, experiment_id: str, row: Row, design: Design) -> None:
        stream = self.stream
        counters = stream.counters
        rule = stream.rule
        counters.started += 1
        counters.seq += 1
        test = Test(counters.started)
        row.design = design
        row.test = test
        row.revision = self.event.revision
        if rule.defers:
            counters.waiting_bytes += waiting.room_taken(row)
        overdue = rule.start(test, design)
        stream.rows.put(experiment_id, row)
        if test.level is not None:
            counters.level_sum += test.level
            if rule.budget:
                counters.charged += rule.budget.charge(test.level)
        self.records.append(record_builders.level(self, stream, experiment_id, row=row))
        if overdue:
            self._decide_all(overdue, experiment_id, row)

    def _release_held(self, experiment_id: str, row: Row) -> None:
        try:
            pairs = check_evidence(self.stream, row, row.evidence) if row.evidence else None
        except Refusal as refusal:
            row.evidence = None
            row.ended_at = None
            row.actors = row.actors and Actors(started_by=row.actors.started_by)
            row.held = False
            notice = self.notify(refusal.code, f"the result that was held is refused: {refusal.message}", row)
            notice.held = True
            return
        if not self._conclude(experiment_id, row, pairs):
            notice = self.notify("pending", "the result that was held must wait for other tests", row)
            notice.held = True

    def _conclude(self, experiment_id: str, row: Row, pairs: Sequence[Pair] | None = None) -> bool:
        """Tell the rule that the test has ended, and return whether that decided it."""
        assert row.design and row.test
        evidence = row.evidence
        if row.abandonment:
            row.p_value = None
        elif row.design.sequential or row.design.goals:
            if evidence and row.design.goals:
                planned.take_finish(row, pairs, rule=self.stream.rule)
            if row.p_value is None:
                row.p_value = 1.0
            evidence = Evidence(p_value=row.p_value)
        elif evidence:
            row.p_value = evidence.p_value
        self._decide_all(self.stream.rule.finish(row.test, evidence), experiment_id, row)
        if row.outcome is None:
            self.stream.waiting.put(str(row.test.index), experiment_id)
            if not self.stream.rule.can_decide_later(row.test.index):
                self.stream.counters.waiting_bytes -= waiting.room_taken(row)
        return row.outcome is not None

    def _decide_all(self, verdicts: Sequence[Verdict], experiment_id: str, row: Row) -> None:
        for verdict in verdicts:
            if row.test and verdict.index == row.test.index:
                self._decide(verdict, experiment_id, row)
            else:
                waiting_id = self.stream.waiting.pop(str(verdict.index))
                waiting_row = self.stream.rows.get(waiting_id)
                assert waiting_row
                self.stream.rows.put(waiting_id, waiting_row)
                self._decide(verdict, waiting_id, waiting_row)

    def _decide(self, verdict: Verdict, experiment_id: str, row: Row) -> None:
        stream = self.stream
        counters = stream.counters
        rule = stream.rule
        test = row.test
        assert test
        discovery = verdict.outcome == DISCOVERY
        if test.level is None and verdict.level is not None:
            counters.level_sum += verdict.level
        elif rule.has_floors:
            assert rule.budget and test.level is not None and verdict.level is not None
            top_up = verdict.level - test.level
            counters.level_sum += top_up
            counters.charged += rule.budget.charge(top_up)
        row.take_verdict(verdict)
        counters.seq += 1
        counters.discoveries += discovery
        if counters.waiting_bytes:
            counters.waiting_bytes -= waiting.room_taken(row)
        if rule.budget and test.level and rule.budget.refunds(row.p_value, discovery):
            counters.charged -= rule.budget.charge(test.level)
        decision = record_builders.decision(self, stream, experiment_id, row=row)
        if verdict.remark and rule.revision.gives_rule_remarks:
            decision.reason = f"{decision.reason}; {verdict.remark}" if decision.reason else verdict.remark
        self.records.append(decision)
        retests.schedule_if_wanted(stream, experiment_id, row)

    def _run_due_retests(self) -> None:
        stream = self.stream
        for experiment_id in retests.take_due(stream):
            retest_id = experiment_id + retests.RETEST_SUFFIX
            if (first := stream.rows.get(experiment_id)) and first.outcome != NO_DISCOVERY:
                continue  # It has been corrected since.
            try:
                check_room(stream)
            except Refusal as refusal:
                notice = self.notify(refusal.code, f"{retests.NOT_RUN}: {refusal.message}")
                notice.experiment_id = retest_id
                continue
            if held := stream.rows.get(retest_id):  # A result sent under this id before the stream reserved it.
                waiting.count_held(stream, held, change=-1)
            stream.counters.retests_started += 1
            design, row = retests.copy_of(stream, experiment_id, time=self.event.time)
            self._assign_level(retest_id, row, design)
            self._conclude(retest_id, row)
