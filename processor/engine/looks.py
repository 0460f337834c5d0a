"""Interim looks: whether one is taken, and what it shows. A look follows the revision of its experiment's start."""

from collections.abc import Sequence

from processor.engine.events import Look
from processor.engine.records import Interval
from processor.engine.revisions import CORRECTED_LOOKS
from processor.engine.state import Row
from processor.errors import Refusal
from processor.inference import unpooled_looks
from processor.inference.analysis import analyse
from processor.inference.plan import DEFAULT_VARIANTS, Plan
from processor.inference.results import ArmPair, Pair, pairs_of
from processor.inference.sequential import always_valid_margin, mixing_at, p_value_of, two_sided_log_ratio
from processor.inference.traffic import MISMATCH_Z_AT_LOOK, check_no_ramp, check_sample_ratio
from processor.procedures.inputs import Design
from processor.procedures.rule import Rule


def check(row: Row | None, look: Look) -> list[ArmPair]:
    """Raises `Refusal`, or returns the look's arms in pairs. It changes nothing."""
    if row is None or row.design is None:
        raise Refusal("invalid", "experiment_id has not started; looks are cumulative, so send one after the start")
    if not row.design.sequential:
        raise Refusal("invalid", "the experiment was started without sequential, so it takes no interim looks")
    if row.outcome:
        raise Refusal("duplicate", "the experiment is already decided")
    pairs = _pairs(row.design, look)
    if row.look:
        _check_progress(pairs, earlier=_pairs(row.design, row.look), revision=row.revision)
    check_split(row, pairs, mismatch_z=MISMATCH_Z_AT_LOOK)
    return pairs


def with_counts(pairs: Sequence[Pair]) -> list[ArmPair]:
    counted = [pair for pair in pairs if isinstance(pair, ArmPair)]
    if len(counted) < len(pairs):
        raise Refusal("invalid", "results of a sequential test need a count in every row, and take no effect")
    return counted


def check_split(row: Row, pairs: Sequence[ArmPair], mismatch_z: float) -> None:
    assert row.design
    if row.design.traffic:
        check_sample_ratio(pairs, traffic=row.design.traffic, control=row.design.plan().control, most_z=mismatch_z)
    elif row.first_counts:
        check_no_ramp(pairs, first=row.first_counts)


def _pairs(design: Design, look: Look) -> list[ArmPair]:
    if design.goals is None:
        if look.control is None or look.treatment is None:
            raise Refusal("invalid", "results needs a plan; without goals, a look has control and treatment")
        return [ArmPair(variant=DEFAULT_VARIANTS[0], metric="", control=look.control, treatment=look.treatment)]
    if look.results is None:
        raise Refusal("invalid", "results is missing; with a plan, a look has it in place of control and treatment")
    pairs = with_counts(pairs_of(design.plan(), look.results))
    if not pairs:
        raise Refusal("invalid", "results has no row for any variant")
    return pairs


def _check_progress(pairs: Sequence[ArmPair], earlier: Sequence[ArmPair], revision: int) -> None:
    """Looks are cumulative, so some count must grow and none may fall."""
    previous = {(pair.variant, pair.metric): pair for pair in earlier}
    fall = None
    has_grown = False
    has_moved = False
    for pair in pairs:
        before = previous.get((pair.variant, pair.metric))
        if before is None:
            has_grown = True
            continue
        has_moved |= pair != before
        for arm, then, now in (
            (pair.control_name, before.control.count, pair.control.count),
            (pair.name, before.treatment.count, pair.treatment.count),
        ):
            has_grown |= now > then
            if now < then:
                fall = f"the count of {arm} fell from {then:,} to {now:,}, so this look is not taken"
    if fall:
        remedy = "looks are cumulative, so send each arm's totals since the start, with no user removed"
        if has_grown and revision >= CORRECTED_LOOKS:
            raise Refusal("conflict", f"{fall}; {remedy}")
        raise Refusal("duplicate", f"{fall}; a late copy of an older look does no harm, but otherwise {remedy}")
    if has_grown:
        return
    if has_moved:
        raise Refusal(
            "conflict",
            "the counts stood still since the last look while its summaries moved, as when users convert late; count "
            "a user only once their outcome is final, and send the next look when there are new users",
        )
    raise Refusal("duplicate", "this look was already taken")


def take(row: Row, look: Look, pairs: Sequence[ArmPair], rule: Rule) -> bool:
    """Keep the least p-value so far, and return whether it has reached the test's level."""
    assert row.design and row.design.sequential and row.test and row.test.level is not None
    row.look = look
    level = row.test.level
    min_count = row.design.sequential.min_count
    goals = row.design.goals
    usable = [pair for pair in pairs if pair.smaller_count >= min_count]
    if not any(goals is None or pair.metric in goals for pair in usable):
        return False
    if row.revision >= CORRECTED_LOOKS and not row.design.traffic:
        counts = {(pair.variant, pair.metric): (pair.control.count, pair.treatment.count) for pair in usable}
        row.first_counts = counts | (row.first_counts or {})
    interval = None
    if goals:
        take_planned(row, plan=row.design.plan(), pairs=pairs, min_count=min_count)
    elif row.revision >= CORRECTED_LOOKS:
        interval = _take_two_sided(row, pairs[0], level)
    else:
        interval = _take_unpooled(row, pairs[0], level)
    assert row.p_value is not None
    if not (0 < level < 1 and rule.at_most(row.p_value, level)):
        return False
    row.interval = interval
    return True


def take_planned(row: Row, plan: Plan, pairs: Sequence[Pair], min_count: int) -> None:
    analysis = analyse(plan, pairs, min_count)
    if row.p_value is None or analysis.p_value <= row.p_value:
        row.p_value = analysis.p_value
        row.best_analysis = None
    elif row.best_analysis is None:
        row.best_analysis = row.analysis
    row.analysis = analysis


def _keep_least(row: Row, p_value: float) -> None:
    row.p_value = p_value if row.p_value is None else min(p_value, row.p_value)


def _take_two_sided(row: Row, pair: ArmPair, level: float) -> Interval | None:
    assert row.design and row.design.sequential
    difference = pair.difference(good_sign=1)
    mixing = mixing_at(row.design.sequential, difference, pair.smaller_count)
    _keep_least(row, p_value_of(two_sided_log_ratio(difference.z, mixing)))
    if not (difference.standard_error and mixing and 0 < level < 1):
        return None
    margin = always_valid_margin(difference.standard_error, mixing, level)
    return Interval(low=difference.effect - margin, high=difference.effect + margin)


def _take_unpooled(row: Row, pair: ArmPair, level: float) -> Interval | None:
    assert row.design and row.design.sequential and row.design.sequential.effect_scale
    effect_scale = row.design.sequential.effect_scale
    effect = pair.treatment.mean - pair.control.mean
    variance = pair.control.variance / pair.control.count + pair.treatment.variance / pair.treatment.count
    _keep_least(row, unpooled_looks.always_valid_p(effect, variance, effect_scale))
    if not (variance and 0 < level < 1):
        return None
    return Interval(*unpooled_looks.always_valid_interval(effect, variance, effect_scale, level=level))


def effect_of(look: Look) -> float | None:
    return look.treatment.mean - look.control.mean if look.control and look.treatment else None


def reason_of(row: Row) -> str | None:
    """For a test that finished with nothing to decide on. An audit compares this text."""
    design = row.design
    if not (design and design.sequential and row.outcome and row.revision >= CORRECTED_LOOKS):
        return None
    if row.analysis or row.first_counts:
        return None
    if row.look is None:
        return "no look was usable: none was taken"
    return f"no look was usable: none had {design.sequential.min_count:,} users in each arm"
