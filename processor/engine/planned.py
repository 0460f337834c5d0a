"""What the life cycle does differently for an experiment with a plan."""

from collections.abc import Sequence
from typing import Final

from processor.common.errors import Refusal
from processor.common.revisions import REVISION, REVISIONS
from processor.engine import looks, planned_looks
from processor.engine.events import Abandonment
from processor.engine.records import Decision, Interval, Notice
from processor.engine.state import Row
from processor.inference.analysis import Comparison, analyse
from processor.inference.margins import held_against_margins, helped_but_not_shown_safe, margins_not_shown
from processor.inference.pairs import Pair, pairs_of
from processor.inference.plan import check_plan
from processor.inference.results import check_forms, same_results
from processor.inference.traffic import MISMATCH_Z_AT_FINISH, check_sample_ratio
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import DISCOVERY, Rule

_OWN_STATISTICS: Final = tuple(name for name in Evidence.__struct_fields__ if name != "results")
_METRICS_NAMED: Final = 3
HELD_BACK: Final = "would have won, but was held back because it is worse on"
NOT_SHOWN_SAFE: Final = "helped, but did not show that it stays within the margin on"


def no_plan() -> Refusal:
    return Refusal("invalid", "results needs a plan, and the experiment was started without goals; send its p_value")


def check_start(rule: Rule, design: Design) -> None:
    plan = design.plan()
    check_plan(plan)
    if rule.discards and plan.comparisons > 1:
        raise Refusal(
            "invalid",
            f"goals: with tau below 1, {rule.name} takes only one variant, one goal and no guardrail, because a "
            "combined p-value is not uniformly conservative; use a stream with tau = 1",
        )


def check_early_results(evidence: Evidence, revision: int = REVISION) -> None:
    """For results that come before their start."""
    _check_only_results(evidence)
    check_forms(evidence.results or (), looks.forms_of(revision))


def check_finish(rule: Rule, row: Row, evidence: Evidence, revision: int) -> Sequence[Pair] | None:
    assert row.design
    _check_only_results(evidence)
    plan = row.design.plan()
    if evidence.results is None:
        if plan.sequential:
            return None
        raise Refusal("invalid", "results is missing; a planned experiment is decided on it")
    pairs = pairs_of(plan, evidence.results, looks.forms_of(revision))
    if row.outcome:  # The decision stands, so the counts no longer matter.
        return pairs
    if rule.discards and not pairs:
        # Its p-value would be 1, which such a rule refunds, and giving up must never be free.
        raise Refusal("invalid", "results has no row for the variant; send its data, or abandon the test")
    if plan.sequential:
        looks.check_last(row, evidence.results, pairs, revision)
    elif plan.traffic:
        check_sample_ratio(pairs, traffic=plan.traffic, control=plan.control, most_z=MISMATCH_Z_AT_FINISH)
    return pairs


def _check_only_results(evidence: Evidence) -> None:
    if evidence != Evidence(results=evidence.results):
        name = next(name for name in _OWN_STATISTICS if getattr(evidence, name) is not None)
        raise Refusal("invalid", f"{name} must be left out: a planned experiment is decided on its results")


def repeats(first: Evidence, end: Evidence | Abandonment) -> bool:
    """A query that is run again may give the same rows in another order."""
    if isinstance(end, Abandonment) or first.results is None or end.results is None:
        return False
    return same_results(first.results, end.results)


def take_finish(row: Row, pairs: Sequence[Pair] | None, rule: Rule) -> None:
    assert row.design
    plan = row.design.plan()
    if plan.sequential and REVISIONS[row.revision].guards_early_wins:
        planned_looks.take_finish(row, pairs, rule=rule)
    elif pairs is not None:
        planned_looks.keep_analysis(row, analyse(plan, pairs))


def best_of(row: Row) -> Comparison:
    """For a row with a winner."""
    analysis = row.best_analysis or row.analysis
    assert analysis and analysis.best is not None
    return analysis.comparisons[analysis.best]


def winner_of(row: Row) -> str | None:
    analysis = row.best_analysis or row.analysis
    has_won = row.outcome == DISCOVERY and analysis is not None and analysis.best is not None
    return best_of(row).variant if has_won else None


def describe(record: Decision | Notice, row: Row, design: Design) -> None:
    """Fill in what the results show, and the variant to ship, if any. A retest has its original's `design`."""
    if row.abandonment:
        record.reason = row.abandonment.reason
        return
    if design.sequential:
        record.ended_by = planned_looks.ended_by(row)
    found = row.outcome == DISCOVERY
    analysis = row.best_analysis if found and row.best_analysis else row.analysis
    if analysis is None:
        record.reason = looks.reason_of(row)
        return
    record.comparisons = analysis.comparisons
    if analysis.best is not None:
        best = analysis.comparisons[analysis.best]
        record.effect = best.effect
        record.standard_error = best.standard_error
        if found and row.threshold is not None:
            bounds = analysis.interval(row.threshold)
            record.winner = best.variant
            record.interval = row.interval or (Interval(*bounds) if bounds else None)
    if row.threshold is None:
        return
    if design.margins:
        record.comparisons = held_against_margins(analysis.comparisons, design.plan(), row.threshold)
    harms = analysis.harms_that_cost_the_win(row.threshold)
    if harms and not margins_not_shown(record.comparisons, harms[0].variant):
        record.reason = _reason(HELD_BACK, harms)
    elif design.margins and (variant := helped_but_not_shown_safe(record.comparisons, design.plan(), row.threshold)):
        record.reason = _reason(NOT_SHOWN_SAFE, margins_not_shown(record.comparisons, variant))


def some_metrics(metrics: Sequence[str]) -> str:
    more = len(metrics) - _METRICS_NAMED
    return ", ".join(metrics[:_METRICS_NAMED]) + (f" and {more} more" if more > 0 else "")


def _reason(finding: str, causes: Sequence[Comparison]) -> str:
    """An audit compares this text, so its wording belongs to the revision."""
    return f"{causes[0].variant} {finding} {some_metrics([each.metric for each in causes])}"
