"""Interim looks: whether one is taken, and what it shows. Its verdict follows the revision of the test's start."""

from collections.abc import Sequence
from typing import Final
from zlib import crc32

from processor.common.errors import Refusal
from processor.common.revisions import REVISION, REVISIONS
from processor.common.store import pack
from processor.engine import planned_looks
from processor.engine.events import Look
from processor.engine.planned_looks import Advised
from processor.engine.records import Interval
from processor.engine.state import Row
from processor.inference.analysis import analyse
from processor.inference.pairs import ArmPair, Pair, check_same_measures, pairs_of
from processor.inference.plan import DEFAULT_VARIANTS
from processor.inference.results import ALL_FORMS, BASIC_FORMS, Forms, Result
from processor.inference.sequential import always_valid_half_width, mixing_at, p_value_of, two_sided_log_ratio
from processor.inference.traffic import MISMATCH_Z_AT_FINISH, MISMATCH_Z_AT_LOOK, check_no_ramp, check_sample_ratio
from processor.legacy import unpooled_looks
from processor.procedures.inputs import Design
from processor.procedures.rule import Rule

NO_USABLE_LOOK: Final = "no look was usable"
# How the refusals of a look that is out of step begin.
COUNT_FELL: Final = "the count of"
COUNTS_STOOD_STILL: Final = "the counts stood still"
_DIGEST_BYTES: Final = 4
_DIGESTS_KEPT: Final = 64


def forms_of(revision: int) -> Forms:
    return ALL_FORMS if REVISIONS[revision].takes_all_forms else BASIC_FORMS


def check(row: Row | None, look: Look, revision: int) -> list[Pair]:
    """Raises `Refusal`, or returns the look's arms in pairs. It changes nothing."""
    if row is None or row.design is None:
        raise Refusal("invalid", "experiment_id has not started; looks are cumulative, so send one after the start")
    if not row.design.sequential:
        raise Refusal("invalid", "the experiment was started without sequential, so it takes no interim looks")
    if row.outcome:
        raise Refusal("duplicate", "the experiment is already decided")
    pairs = _pairs(row.design, look, revision)
    if row.forgotten_digests and is_among(digest_of_pairs(pairs), row.forgotten_digests):
        raise Refusal("duplicate", "this look was already taken, and a correction has set it aside")
    if row.look:
        earlier = _pairs(row.design, row.look, REVISION)
        if look.results and row.analysis:
            check_same_measures(look.results, pairs, earlier=earlier)
        _check_progress(row, pairs, earlier=earlier, revision=revision)
    _check_split(row, pairs, mismatch_z=MISMATCH_Z_AT_LOOK)
    return pairs


def check_last(row: Row, results: Sequence[Result], pairs: Sequence[Pair], revision: int) -> None:
    """For the results of a finish."""
    assert row.design
    _check_counted(pairs, revision)
    if row.look and row.analysis:
        check_same_measures(results, pairs, earlier=_pairs(row.design, row.look, REVISION))
    _check_split(row, pairs, mismatch_z=MISMATCH_Z_AT_FINISH)


def _check_counted(pairs: Sequence[Pair], revision: int) -> None:
    if not all(pair.smaller_count for pair in pairs):
        can = "; beside effect and standard_error, give the smaller arm's"
        estimates = can if REVISIONS[revision].takes_all_forms else ", and take no effect"
        raise Refusal("invalid", f"results of a sequential test need a count in every row{estimates}")


def _check_split(row: Row, pairs: Sequence[Pair], mismatch_z: float) -> None:
    assert row.design
    if row.design.traffic:
        check_sample_ratio(pairs, traffic=row.design.traffic, control=row.design.plan().control, most_z=mismatch_z)
    elif row.first_counts:
        check_no_ramp(pairs, first=row.first_counts)


def _pairs(design: Design, look: Look, revision: int) -> list[Pair]:
    if design.goals is None:
        if look.control is None or look.treatment is None:
            raise Refusal("invalid", "results needs a plan; without goals, a look has control and treatment")
        return [ArmPair(variant=DEFAULT_VARIANTS[0], metric="", control=look.control, treatment=look.treatment)]
    if look.results is None:
        raise Refusal("invalid", "results is missing; with a plan, a look has it in place of control and treatment")
    pairs = pairs_of(design.plan(), look.results, forms_of(revision))
    _check_counted(pairs, revision)
    if not pairs:
        raise Refusal("invalid", "results has no row for any variant")
    return pairs


def _check_progress(row: Row, pairs: Sequence[Pair], earlier: Sequence[Pair], revision: int) -> None:
    """Looks are cumulative, so some count must grow and none may fall."""
    previous = {(pair.variant, pair.metric): pair for pair in earlier}
    fall = None
    has_grown = False
    has_moved = False
    for pair in pairs:
        before = previous.get((pair.variant, pair.metric))
        if before is None or type(before) is not type(pair):
            has_grown = True
            continue
        has_moved |= pair != before
        for place, (then, now) in enumerate(zip(before.counts, pair.counts, strict=True)):
            has_grown |= now > then
            if now < then:
                arm = pair.names_of_counts[place]
                fall = f"{COUNT_FELL} {arm} fell from {then:,} to {now:,}, so this look is not taken"
    if fall:
        raise _fallen(row, pairs, fall=fall, has_grown=has_grown, revision=revision)
    if has_grown:
        return
    if has_moved:
        if_wrong = ". If the last look was wrong, send these totals as a correction"
        raise Refusal(
            "conflict",
            f"{COUNTS_STOOD_STILL} since the last look while its summaries moved, as when users convert late; count "
            "a user only once their outcome is final, and send the next look when there are new users"
            + (if_wrong if REVISIONS[revision].offers_corrections else ""),
        )
    raise Refusal("duplicate", "this look was already taken")


def _fallen(row: Row, pairs: Sequence[Pair], fall: str, has_grown: bool, revision: int) -> Refusal:
    remedy = "looks are cumulative, so send each arm's totals since the start, with no user removed"
    if REVISIONS[revision].refuses_fallen_looks:
        if is_among(digest_of_pairs(pairs), row.look_digests):
            return Refusal("duplicate", "this look was already taken, and later ones have followed it")
        too_high = "If the earlier look was too high, send these totals as a correction"
        return Refusal("conflict", f"{fall}; {remedy}. {too_high}")
    if has_grown and REVISIONS[row.revision].corrects_looks:
        return Refusal("conflict", f"{fall}; {remedy}")
    return Refusal("duplicate", f"{fall}; a late copy of an older look does no harm, but otherwise {remedy}")


def is_among(digest: bytes, digests: bytes) -> bool:
    return digest in (digests[at : at + _DIGEST_BYTES] for at in range(0, len(digests), _DIGEST_BYTES))


def latest_digests(digests: bytes) -> bytes:
    return digests[-_DIGEST_BYTES * _DIGESTS_KEPT :]


def digest_of_pairs(pairs: Sequence[Pair]) -> bytes:
    """It is stored, so it is made of plain values, which no later field of a class can change."""
    values = [(pair.variant, pair.metric, *pair.counts, *pair.summaries) for pair in pairs]
    return crc32(pack(values)[1:]).to_bytes(_DIGEST_BYTES)


def _note(row: Row, look: Look, pairs: Sequence[Pair]) -> bool:
    """Keep what the next look is checked against, and return whether this one is usable."""
    assert row.design and row.design.sequential
    revision = REVISIONS[row.revision]
    row.look = look
    if revision.refuses_fallen_looks:
        row.look_digests = latest_digests(row.look_digests + digest_of_pairs(pairs))
    goals = row.design.goals
    usable = [pair for pair in pairs if pair.smaller_count >= row.design.sequential.min_count]
    if not any(goals is None or pair.metric in goals for pair in usable):
        return False
    if revision.corrects_looks and not row.design.traffic:
        arms = (pair for pair in usable if isinstance(pair, ArmPair))
        counts = {(pair.variant, pair.metric): (pair.control.count, pair.treatment.count) for pair in arms}
        row.first_counts = counts | (row.first_counts or {})
    return True


def take_with_advice(row: Row, look: Look, pairs: Sequence[Pair], rule: Rule) -> Advised:
    earlier = row.look
    return planned_looks.take_look(row, earlier, pairs, is_usable=_note(row, look, pairs), rule=rule)


def take(row: Row, look: Look, pairs: Sequence[Pair], rule: Rule) -> bool:
    """Keep the least p-value so far, and return whether it has reached the test's level."""
    assert row.design and row.design.sequential and row.test and row.test.level is not None
    if not _note(row, look, pairs):
        return False
    level = row.test.level
    interval = None
    if row.design.goals:
        planned_looks.keep_analysis(row, analyse(row.design.plan(), pairs, row.design.sequential.min_count))
    else:
        (pair,) = pairs
        assert isinstance(pair, ArmPair)
        take_unplanned = _take_two_sided if REVISIONS[row.revision].corrects_looks else _take_unpooled
        interval = take_unplanned(row, pair, level)
    assert row.p_value is not None
    if not (0 < level < 1 and rule.at_most(row.p_value, level)):
        return False
    row.interval = interval
    return True


def _keep_least(row: Row, p_value: float) -> None:
    row.p_value = p_value if row.p_value is None else min(p_value, row.p_value)


def _take_two_sided(row: Row, pair: ArmPair, level: float) -> Interval | None:
    assert row.design and row.design.sequential
    difference = pair.difference(good_sign=1)
    mixing = mixing_at(row.design.sequential, difference, pair.smaller_count)
    _keep_least(row, p_value_of(two_sided_log_ratio(difference.z, mixing)))
    if not (difference.standard_error and mixing and 0 < level < 1):
        return None
    half_width = always_valid_half_width(difference.standard_error, mixing, level)
    return Interval(low=difference.effect - half_width, high=difference.effect + half_width)


def _take_unpooled(row: Row, pair: ArmPair, level: float) -> Interval | None:
    assert row.design and row.design.sequential and row.design.sequential.effect_scale
    effect_scale = row.design.sequential.effect_scale
    effect = pair.treatment.mean - pair.control.mean
    variance = pair.control.variance / pair.control.count + pair.treatment.variance / pair.treatment.count
    _keep_least(row, unpooled_looks.always_valid_p(effect, variance, effect_scale))
    bounds = unpooled_looks.always_valid_interval(effect, variance, effect_scale, level=level)
    return Interval(*bounds) if bounds else None


def effect_of(look: Look) -> float | None:
    return look.treatment.mean - look.control.mean if look.control and look.treatment else None


def reason_of(row: Row) -> str | None:
    """For a test that finished with nothing to decide on. An audit compares this text."""
    design = row.design
    if not (design and design.sequential and row.outcome and REVISIONS[row.revision].corrects_looks):
        return None
    if row.analysis or row.first_counts:
        return None
    if row.look is None:
        return f"{NO_USABLE_LOOK}: none was taken"
    return f"{NO_USABLE_LOOK}: none had {design.sequential.min_count:,} users in each arm"
