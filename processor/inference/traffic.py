"""Checks that the arms got their users as designed. Where they did not, no p-value can be trusted."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import Final

from processor.common.errors import Refusal
from processor.inference.pairs import ArmPair, Pair

# Looks are many, so each needs a larger z to raise as few false alarms.
MISMATCH_Z_AT_FINISH: Final = 3.5
MISMATCH_Z_AT_LOOK: Final = 4.5
RAMP_Z: Final = 4.5
RAMP_CHANGE: Final = 0.1
# How the two refusals begin. An audit compares their text, so it never changes.
MISMATCH: Final = "sample ratio mismatch"
RAMP: Final = "the arms' ratio has moved"

# For a variant and a metric: the control's count and the variant's.
Counts = dict[tuple[str, str], tuple[int, int]]


def check_sample_ratio(pairs: Sequence[Pair], traffic: Mapping[str, float], control: str, most_z: float) -> None:
    """Tests each variant's count against the control's, as a binomial share."""
    for pair in pairs:
        if not isinstance(pair, ArmPair):
            continue
        weight = traffic[pair.variant]
        control_weight = traffic[control]
        total = pair.control.count + pair.treatment.count
        # Multiplied out, since a share can round to 0 or 1.
        excess = pair.treatment.count * control_weight - pair.control.count * weight
        if abs(excess) > most_z * sqrt(total * weight * control_weight):
            raise Refusal(
                "invalid",
                f"{MISMATCH}: {_users(pair)}, where traffic gives {weight:g} to {control_weight:g}; "
                "correct the counts, leave out a variant that was stopped, or abandon the test",
            )


def check_no_ramp(pairs: Sequence[Pair], first: Counts) -> None:
    """A change of the split mixes periods unevenly, so that a drifting base rate looks like an effect."""
    for pair in pairs:
        counts = first.get((pair.variant, pair.metric))
        if (
            counts
            and isinstance(pair, ArmPair)
            and _has_moved(before=counts, now=(pair.control.count, pair.treatment.count))
        ):
            raise Refusal(
                "invalid",
                f"{RAMP}, as in a ramp-up: {_users(pair)}, and the first usable look had "
                f"{counts[1]:,} against {counts[0]:,}; finish on the earlier looks, or abandon the test and start a "
                "new one at the final split",
            )


def _has_moved(before: tuple[int, int], now: tuple[int, int]) -> bool:
    """By the two-proportion z, which errs towards no alarm because the later look includes the earlier one."""
    control_before, variant_before = before
    control_now, variant_now = now
    change = variant_now * control_before - variant_before * control_now
    if abs(change) <= RAMP_CHANGE * variant_before * control_now:
        return False
    total_before = sum(before)
    total_now = sum(now)
    share = (variant_before + variant_now) / (total_before + total_now)
    standard_error = sqrt(share * (1 - share) * (1 / total_before + 1 / total_now))
    return abs(variant_now / total_now - variant_before / total_before) > RAMP_Z * standard_error


def _users(pair: ArmPair) -> str:
    return f"{pair.name} has {pair.treatment.count:,} users against the control's {pair.control.count:,}"
