"""What an admitted event does to its stream."""

from collections.abc import Sequence
from typing import Final

from processor.engine.admission import RETEST_SUFFIX, check_evidence, check_room
from processor.engine.events import Abandonment, Event, Look
from processor.engine.records import (
    NOTICE_INPUT_BYTES,
    REVISION,
    BudgetTerms,
    Decision,
    Interval,
    LevelAssigned,
    Notice,
    Record,
)
from processor.engine.state import Retest, Row, StreamState
from processor.procedures.false_discoveries import false_discovery_bound
from processor.procedures.inputs import Design, Evidence, Refusal
from processor.procedures.rule import DISCOVERY, NO_DISCOVERY, Test, Verdict
from processor.procedures.sequential import always_valid_interval, always_valid_p

_NO_EVIDENCE: Final = Evidence()


class Step:
    """The handling of one input, and the records that it causes."""

    __slots__ = ("data", "event", "offset", "partition", "records", "stream")
    stream: StreamState

    def __init__(self, event: Event, data: bytes, partition: int, offset: int) -> None:
        self.event, self.data, self.partition, self.offset = event, data, partition, offset
        self.records: list[Record] = []

    def notify(self, code: str, message: str, row: Row | None = None) -> Notice:
        event, excerpt = self.event, self.data[:NOTICE_INPUT_BYTES]
        origin = (event.time, self.partition, self.offset, REVISION)
        notice = Notice(event.stream, event.experiment_id, code, message, excerpt, len(self.data), *origin)
        if row and row.test:
            notice.index, notice.level, notice.sample_size = row.test.index, row.test.level, row.test.sample_size
            notice.outcome, notice.p_value = row.outcome, row.p_value
            notice.threshold, notice.interval = row.threshold, row.interval
        self.records.append(notice)
        return notice

    def start(self, experiment_id: str, row: Row | None, design: Design) -> None:
        started = row or Row()
        self._assign_level(experiment_id, started, design)
        if row:
            self._release_held(experiment_id, row)
        if self.stream.head.retests_due < self.stream.head.retests_queued:
            self._run_due_retests()

    def end(self, experiment_id: str, row: Row | None, end: Evidence | Abandonment) -> None:
        row = row or Row(held=True)
        row.ended_at = self.event.time
        if isinstance(end, Evidence):
            row.evidence = end
        else:
            row.abandonment = end
        self.stream.rows.put(experiment_id, row)
        if row.held:
            self.stream.head.held += 1
            self.notify("held", "the experiment has not started; this result is kept until it does")
        elif not self._conclude(experiment_id, row):
            self.notify("pending", "the result is taken, and its decision must wait for other tests", row)

    def observe(self, experiment_id: str, row: Row, look: Look) -> None:
        assert row.design and row.design.sequential and row.test and row.test.level is not None
        plan, level, control, treatment = row.design.sequential, row.test.level, look.control, look.treatment
        row.look = look
        self.stream.rows.put(experiment_id, row)
        if min(control.count, treatment.count) >= plan.min_count:
            difference = treatment.mean - control.mean
            variance = control.variance / control.count + treatment.variance / treatment.count
            p = always_valid_p(difference, variance, plan.effect_scale)
            row.p_value = p if row.p_value is None else min(p, row.p_value)
            if 0 < level < 1 and self.stream.rule.at_most(row.p_value, level):
                row.interval = Interval(*always_valid_interval(difference, variance, plan.effect_scale, level))
                row.ended_at = self.event.time
                self._conclude(experiment_id, row)
                return
        if self.event.acknowledge:
            self.notify("pending", "the look is taken, and decides nothing yet", row)

    def _wealth(self) -> float | None:
        rule, head = self.stream.rule, self.stream.head
        return rule.alpha * (head.discoveries or 1) - head.charged if rule.budget else None

    def _assign_level(self, experiment_id: str, row: Row, design: Design) -> None:
        stream = self.stream
        head, rule = stream.head, stream.rule
        head.started += 1
        head.seq += 1
        row.design = design
        test = row.test = Test(head.started)
        overdue = rule.start(test, design)
        stream.rows.put(experiment_id, row)
        if test.level is not None:
            head.level_sum += test.level
            if rule.budget:
                head.charged += rule.budget.charge(test.level)
        record = LevelAssigned(
            stream.name, head.seq, experiment_id, test.index, test.level, rule.name, rule.alpha, self._wealth(),
            design.labels, self.event.time, self.partition, self.offset, REVISION, row.retest_of, test.sample_size,
        )  # fmt: skip
        if test.index == 1:
            record.params = {name: value for name, value in rule.params.items() if value is not None}
            if budget := rule.budget:
                record.budget = BudgetTerms(budget.low, budget.high, budget.odds)
        self.records.append(record)
        if overdue:
            self._decide_all(overdue, experiment_id, row)

    def _release_held(self, experiment_id: str, row: Row) -> None:
        self.stream.head.held -= 1
        try:
            if row.evidence:
                check_evidence(self.stream, row.design, row.evidence)
        except Refusal as refusal:
            row.evidence, row.ended_at, row.held = None, None, False
            self.notify(refusal.code, f"the result that was held is refused: {refusal.message}", row).held = True
            return
        if not self._conclude(experiment_id, row):
            self.notify("pending", "the result that was held must wait for other tests", row).held = True

    def _conclude(self, experiment_id: str, row: Row) -> bool:
        """Tell the rule that the test has ended, and return whether that decided it."""
        assert row.design and row.test
        evidence = row.evidence
        if row.abandonment:
            row.p_value = None
        elif row.design.sequential:
            row.p_value = 1.0 if row.p_value is None else row.p_value
            evidence = Evidence(row.p_value)
        elif evidence:
            row.p_value = evidence.p_value
        self._decide_all(self.stream.rule.finish(row.test, evidence), experiment_id, row)
        if row.outcome is None:
            self.stream.waiting.put(str(row.test.index), experiment_id)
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
        stream, test, evidence = self.stream, row.test, row.evidence or _NO_EVIDENCE
        head, rule, discovery = stream.head, stream.rule, verdict.outcome == DISCOVERY
        assert test and row.design
        if test.level is None and verdict.level is not None:
            head.level_sum += verdict.level
        test.level, row.outcome, row.threshold = verdict.level, verdict.outcome, verdict.threshold
        if verdict.p_value is not None:
            row.p_value = verdict.p_value
        if verdict.interval:
            row.interval = Interval(*verdict.interval)
        head.seq += 1
        head.discoveries += discovery
        if rule.budget and test.level and rule.budget.refunds(row.p_value, discovery):
            head.charged -= rule.budget.charge(test.level)
        effect, epsilon = evidence.effect, rule.params.get("fdp_epsilon")
        if effect is None and row.look and not row.abandonment:
            effect = row.look.treatment.mean - row.look.control.mean
        decision = Decision(
            stream.name, head.seq, experiment_id, test.index, verdict.outcome, row.p_value, test.level,
            verdict.threshold, effect, row.design.labels, rule.name, rule.alpha, head.discoveries, self._wealth(),
            row.held, row.ended_at, self.partition, self.offset, REVISION,
            row.abandonment.reason if row.abandonment else None, row.retest_of, evidence.standard_error,
            evidence.e_value, row.interval, false_discovery_bound(head.level_sum, epsilon) if epsilon else None,
        )  # fmt: skip
        self.records.append(decision)
        if verdict.outcome == NO_DISCOVERY and (delay := rule.params.get("retest_after")) and not row.retest_of:
            due = head.started - head.retests_started + delay
            stream.retests.put(str(head.retests_queued), Retest(experiment_id, due))
            head.retests_queued += 1

    def _run_due_retests(self) -> None:
        stream, head = self.stream, self.stream.head
        while (
            retest := stream.retests.get(str(head.retests_due))
        ) and retest.due <= head.started - head.retests_started:
            stream.retests.pop(str(head.retests_due))
            head.retests_due += 1
            retest_id, first = retest.experiment_id + RETEST_SUFFIX, stream.rows.get(retest.experiment_id)
            assert first and first.design and first.evidence
            try:
                check_room(stream)
            except Refusal as refusal:
                self.notify(refusal.code, f"the retest is not run: {refusal.message}").experiment_id = retest_id
                continue
            if stream.rows.get(retest_id):  # A result sent under this id before the stream reserved it.
                head.held -= 1
            head.retests_started += 1
            evidence = Evidence(first.p_value, first.evidence.effect, first.evidence.standard_error)
            row = Row(evidence=evidence, ended_at=self.event.time, retest_of=retest.experiment_id)
            self._assign_level(retest_id, row, Design(first.design.labels))
            self._conclude(retest_id, row)
