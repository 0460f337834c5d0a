"""A planned test's looks since there is advice: what is kept of each, and when they end the test."""

from collections.abc import Sequence
from typing import Final, NamedTuple

from processor.common.revisions import REVISIONS
from processor.engine.events import Look
from processor.engine.records import Interval
from processor.engine.state import Row, Watch
from processor.inference.advice import COMPLETE, CONTINUE, HARMFUL, advice_for
from processor.inference.analysis import Analysis
from processor.inference.pairs import Pair, pairs_of
from processor.inference.stopping import Judgement, Terms, judge
from processor.procedures.rule import DISCOVERY, Rule

ENDED_BY_WIN: Final = "win"
ENDED_BY_MAX_COUNT: Final = "max-count"
ENDED_BY_FINISH: Final = "finish"


class Advised(NamedTuple):
    """What a look's `progress` record says."""

    number: int
    judgement: Judgement
    is_usable: bool
    advice: str
    has_changed: bool
    ends_the_test: bool


def _terms(row: Row, rule: Rule, is_finish: bool) -> Terms:
    assert row.design and row.test and row.test.level is not None
    level = row.test.level
    return Terms(
        plan=row.design.plan(),
        level=level,
        reaches=lambda p_value: 0 < level < 1 and rule.at_most(p_value, level),
        guards_wins=REVISIONS[row.revision].guards_early_wins,
        is_finish=is_finish,
    )


def keep_analysis(row: Row, analysis: Analysis) -> None:
    """The row keeps the least p-value of all looks, and the analysis that gave it."""
    if row.p_value is None or analysis.p_value <= row.p_value:
        row.p_value = analysis.p_value
        row.best_analysis = None
    elif row.best_analysis is None:
        row.best_analysis = row.analysis
    row.analysis = analysis


def _keep(row: Row, judgement: Judgement) -> None:
    keep_analysis(row, judgement.analysis)
    row.interval = Interval(*judgement.interval) if judgement.interval else None


def take_look(row: Row, earlier: Look | None, pairs: Sequence[Pair], is_usable: bool, rule: Rule) -> Advised:
    """`earlier` is the look that was taken before this one."""
    watch = row.watch = row.watch or Watch()
    terms = _terms(row, rule, is_finish=False)
    judgement = judge(terms, pairs, watch.standings)
    states = judgement.states
    if is_usable:
        _keep(row, judgement)
        watch.standings = judgement.standings
        watch.usable_look = None
    elif row.analysis:
        watch.usable_look = watch.usable_look or earlier
    advice = advice_for(states.values()) if is_usable else CONTINUE
    harmful = [name for name, state in states.items() if state == HARMFUL]
    has_changed = (advice, harmful) != (watch.advice, watch.harmful)
    watch.looks += 1
    watch.advice = advice
    watch.harmful = harmful
    is_complete = all(states.get(name) == COMPLETE for name in terms.plan.variants)
    return Advised(
        number=watch.looks,
        judgement=judgement,
        is_usable=is_usable,
        advice=advice,
        has_changed=has_changed,
        ends_the_test=is_usable and (is_complete or terms.reaches(judgement.analysis.p_value)),
    )


def judge_alone(row: Row, pairs: Sequence[Pair], rule: Rule) -> Judgement:
    """As a last look, with no earlier ones. It changes nothing."""
    return judge(_terms(row, rule, is_finish=True), pairs, standings={})


def take_finish(row: Row, pairs: Sequence[Pair] | None, rule: Rule) -> None:
    """Without results, the latest usable look is judged again, as a last one."""
    watch = row.watch or Watch()
    terms = _terms(row, rule, is_finish=True)
    if pairs is None:
        look = watch.usable_look or row.look
        if not (row.analysis and look and look.results):
            return
        pairs = pairs_of(terms.plan, look.results)
    else:
        terms.needs_min_count = False
    _keep(row, judge(terms, pairs, watch.standings))


def ended_by(row: Row) -> str | None:
    """Only for a test with a `max_count`, so that the others' records stay as earlier releases know them."""
    sequential = row.design and row.design.sequential
    if not (sequential and sequential.max_count and row.outcome) or row.abandonment:
        return None
    if row.evidence:
        return ENDED_BY_FINISH
    return ENDED_BY_WIN if row.outcome == DISCOVERY else ENDED_BY_MAX_COUNT
