"""Results that come after an early win. They decide nothing, but must not pass in silence if they speak against it."""

from collections.abc import Sequence
from typing import Final

from processor.common.errors import Refusal
from processor.engine import looks, planned, planned_looks
from processor.engine.planned_looks import Advised
from processor.engine.state import Row
from processor.inference.advice import HARMFUL, REVIEW, LookComparison
from processor.inference.pairs import Pair, pairs_of
from processor.inference.results import Result
from processor.procedures.rule import Rule

CONTRADICTED: Final = "results that came after the win show"


def _are_later(pairs: Sequence[Pair], won_on: Sequence[Pair]) -> bool:
    """A late copy of an earlier look says nothing new."""
    before = {(pair.variant, pair.metric): pair for pair in won_on}
    both = [(before[key], pair) for pair in pairs if (key := (pair.variant, pair.metric)) in before]
    return any(then != now for then, now in both) and all(now.smaller_count >= then.smaller_count for then, now in both)


def _speaks_against(comparison: LookComparison, winning_goal: str) -> bool:
    return comparison.z < 0 if comparison.metric == winning_goal else comparison.harmful


def review_of(row: Row, results: Sequence[Result], rule: Rule) -> tuple[Advised, str] | None:
    """The advice and its reason, unless these results were reviewed before. It notes them in the row."""
    winner = planned.winner_of(row)
    if winner is None or row.evidence or not (row.design and row.look and row.look.results):
        return None
    plan = row.design.plan()
    try:
        pairs = [pair for pair in pairs_of(plan, results) if pair.variant == winner]
    except Refusal:  # The event is only a repeat, whatever its form.
        return None
    digest = looks.digest_of_pairs(pairs)
    if looks.is_among(digest, row.look_digests) or not _are_later(pairs, won_on=pairs_of(plan, row.look.results)):
        return None
    judgement = planned_looks.judge_alone(row, pairs, rule=rule)
    goal = planned.best_of(row).metric
    against = [each.metric for each in judgement.comparisons if _speaks_against(each, winning_goal=goal)]
    if not against:
        return None
    is_the_first = not row.look_digests
    row.look_digests = looks.latest_digests(row.look_digests + digest)
    row.looks_taken += 1
    judgement.states[winner] = HARMFUL
    advised = Advised(
        number=row.looks_taken,
        judgement=judgement,
        is_usable=True,
        advice=REVIEW,
        has_changed=is_the_first,
        ends_the_test=False,
    )
    return advised, f"{CONTRADICTED} {winner} worse on {planned.some_metrics(against)}"
