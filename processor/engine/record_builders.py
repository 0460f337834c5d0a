"""The records that say how a stream and one of its experiments stand."""

from collections.abc import Callable
from typing import Any, Final

from msgspec import Struct, structs

from processor.engine import looks, planned
from processor.engine.events import CorrectionRequest, Event
from processor.engine.planned_looks import Advised
from processor.engine.records import (
    NOTICE_INPUT_BYTES,
    BudgetTerms,
    Correction,
    Decision,
    LevelAssigned,
    Notice,
    Progress,
)
from processor.engine.state import Row, StreamState

_REQUIRED_AS_NONE: Final[dict[str, Any]] = {field.name: None for field in structs.fields(Decision) if field.required}
# Python passes more than 15 keywords through a dict, which would cost a twentieth of a decision's whole handling.
_blank_decision: Final[Callable[[], Decision]] = Decision(**_REQUIRED_AS_NONE).__copy__  # type: ignore[attr-defined]


class Trigger(Struct, gc=False):
    """An input: its event, its bytes and its place in the log."""

    event: Event
    data: bytes
    partition: int
    offset: int


def level(trigger: Trigger, stream: StreamState, experiment_id: str, row: Row) -> LevelAssigned:
    rule = stream.rule
    test = row.test
    assert test and row.design
    record = LevelAssigned(
        stream=stream.name,
        seq=stream.counters.seq,
        experiment_id=experiment_id,
        index=test.index,
        level=test.level,
        procedure=rule.name,
        alpha=rule.alpha,
        wealth=stream.wealth(),
        labels=row.design.labels,
        time=trigger.event.time,
        partition=trigger.partition,
        offset=trigger.offset,
        revision=trigger.event.revision,
        retest_of=row.retest_of,
        sample_size=test.sample_size,
    )
    record.backfill = row.design.backfill
    record.do_no_harm = stream.counters.do_no_harm
    if rule.has_floors:
        record.floor = test.rule_state
    if test.index == 1:
        record.params = {name: value for name, value in rule.params.items() if value is not None}
        if rule.budget:
            record.budget = BudgetTerms(low=rule.budget.low, high=rule.budget.high, odds=rule.budget.odds)
    return record


def decision(trigger: Trigger, stream: StreamState, experiment_id: str, row: Row) -> Decision:
    counters = stream.counters
    rule = stream.rule
    design = row.design
    assert design and row.test and row.outcome
    record = _blank_decision()
    record.stream = stream.name
    record.seq = counters.seq
    record.experiment_id = experiment_id
    record.index = row.test.index
    record.outcome = row.outcome
    record.p_value = row.p_value
    record.level = row.test.level
    record.threshold = row.threshold
    record.labels = design.labels
    record.procedure = rule.name
    record.alpha = rule.alpha
    record.discoveries = counters.discoveries
    record.wealth = stream.wealth()
    record.held = row.held
    record.time = row.ended_at
    record.partition = trigger.partition
    record.offset = trigger.offset
    record.revision = trigger.event.revision
    record.retest_of = row.retest_of
    record.interval = row.interval
    record.backfill = design.backfill
    record.do_no_harm = counters.do_no_harm
    if rule.has_floors:
        record.floor = row.test.rule_state
    record.false_discovery_bound = rule.false_discovery_bound(counters.level_sum)
    if design.goals or row.analysis:
        first = stream.rows.get(row.retest_of) if row.retest_of else row
        assert first and first.design
        planned.describe(record, row, design=first.design)
    elif row.abandonment:
        record.reason = row.abandonment.reason
    else:
        _describe_unplanned(record, row)
    return record


def _describe_unplanned(record: Decision, row: Row) -> None:
    if row.evidence:
        record.effect = row.evidence.effect
        record.standard_error = row.evidence.standard_error
        record.e_value = row.evidence.e_value
    if row.look and record.effect is None:
        record.effect = looks.effect_of(row.look)
    if row.design and row.design.sequential:
        record.reason = looks.reason_of(row)


def notice(trigger: Trigger, code: str, message: str, row: Row | None = None) -> Notice:
    """With the row of an experiment that has started, it carries the answer that stands."""
    event = trigger.event
    record = Notice(
        stream=event.stream,
        experiment_id=event.experiment_id,
        code=code,
        message=message,
        input=trigger.data[:NOTICE_INPUT_BYTES],
        input_size=len(trigger.data),
        time=event.time,
        partition=trigger.partition,
        offset=trigger.offset,
        revision=event.revision,
    )
    if row and row.test and row.design:
        record.index = row.test.index
        record.level = row.test.level
        record.sample_size = row.test.sample_size
        record.outcome = row.outcome
        record.p_value = row.p_value
        record.threshold = row.threshold
        record.interval = row.interval
        record.backfill = row.design.backfill
        if row.design.goals:
            record.do_no_harm = row.design.is_do_no_harm
            planned.describe(record, row, design=row.design)
    return record


def progress(trigger: Trigger, row: Row, advised: Advised) -> Progress:
    event = trigger.event
    design = row.design
    assert event.stream and event.experiment_id and design and design.sequential
    assert row.test and row.test.level is not None
    judgement = advised.judgement
    too_few = f"no variant and its control have min_count, {design.sequential.min_count:,} users each"
    return Progress(
        stream=event.stream,
        experiment_id=event.experiment_id,
        index=row.test.index,
        look=advised.number,
        advice=advised.advice,
        advice_changed=advised.has_changed,
        progress=min(each.progress for each in judgement.comparisons),
        p_value=judgement.analysis.p_value if advised.is_usable else None,
        level=row.test.level,
        max_count=design.sequential.max_count,
        do_no_harm=design.is_do_no_harm,
        variants=judgement.states,
        comparisons=judgement.comparisons,
        usable=advised.is_usable,
        reason=None if advised.is_usable else too_few,
        outcome=None,
        labels=design.labels,
        backfill=design.backfill,
        time=event.time,
        partition=trigger.partition,
        offset=trigger.offset,
        revision=event.revision,
        actor=event.actor,
    )


def correction(trigger: Trigger, stream: StreamState, request: CorrectionRequest, before: Row, row: Row) -> Correction:
    event = trigger.event
    assert event.experiment_id and row.design and row.test
    now = decision(trigger, stream, event.experiment_id, row) if row.outcome else _blank_decision()
    return Correction(
        stream=stream.name,
        experiment_id=event.experiment_id,
        index=row.test.index,
        number=request.number,
        reason=request.reason,
        actor=event.actor,
        previous_outcome=before.outcome,
        previous_winner=planned.winner_of(before),
        outcome=row.outcome,
        winner=now.winner,
        p_value=now.p_value,
        level=row.test.level,
        threshold=now.threshold,
        effect=now.effect,
        standard_error=now.standard_error,
        interval=now.interval,
        comparisons=now.comparisons,
        verdict_reason=None if row.abandonment else now.reason,
        ended_by=now.ended_by,
        looks_forgotten=row.looks_taken,
        budget_adjusted=bool(row.outcome) and stream.rule.takes_rewards_back,
        after_seq=stream.counters.seq,
        discoveries=stream.counters.discoveries,
        wealth=stream.wealth(),
        debt=stream.rule.debt_after(stream.counters.discoveries),
        do_no_harm=stream.counters.do_no_harm,
        labels=row.design.labels,
        backfill=row.design.backfill,
        time=event.time,
        partition=trigger.partition,
        offset=trigger.offset,
        revision=event.revision,
    )
