"""How many users a test needs at the level that it was given."""

from bisect import bisect_left
from collections.abc import Mapping
from math import ceil, inf
from typing import Final, Literal, TypedDict, Unpack, overload

from processor.inference.analysis import HARM_LEVEL
from processor.inference.expected_users import MaxCount
from processor.inference.normal import upper_quantile
from processor.inference.plan import DEFAULT_CONTROL, Sequential
from processor.inference.power import Setting, expected_z, power_at

LOOKS_IF_UNSAID: Final = 10
_MOST_USERS: Final = 2**53


class _Options(TypedDict, total=False):
    power: float
    two_sided: bool | None
    baseline_rate: float | None
    variants: int | None
    goals: int | None
    guardrails: int | None
    traffic: Mapping[str, float] | None
    control: str
    looks: int | None


@overload
def sample_size(
    level: float,
    effect: float,
    standard_deviation: float | None = None,
    *,
    stops_early: Literal[True],
    **options: Unpack[_Options],
) -> MaxCount: ...


@overload
def sample_size(
    level: float,
    effect: float,
    standard_deviation: float | None = None,
    *,
    stops_early: bool = False,
    **options: Unpack[_Options],
) -> int: ...


def sample_size(
    level: float,
    effect: float,
    standard_deviation: float | None = None,
    *,
    power: float = 0.8,
    two_sided: bool | None = None,
    baseline_rate: float | None = None,
    variants: int | None = None,
    goals: int | None = None,
    guardrails: int | None = None,
    traffic: Mapping[str, float] | None = None,
    control: str = DEFAULT_CONTROL,
    looks: int | None = None,
    stops_early: bool = False,
) -> int:
    """The users in the smallest arm with which a difference of `effect` is found with chance `power`.

    Any argument from `baseline_rate` on sizes a planned experiment. `power` is then the chance that a variant wins if
    it has this effect on one goal and changes nothing else.

    - `baseline_rate` is the control's rate. For other metrics give `standard_deviation`, which is 1 by default.
    - `effect` is absolute: 0.01 takes a rate from 10% to 11%.
    - `variants`, `goals` and `guardrails` are how many the plan has: by default 1, 1 and 0.
    - `traffic` and `control` are the plan's. The other arms need more users, in proportion to their weights.
    - `looks` is the number of evenly spaced looks, the finish included. Pass the result as `expected_count`.

    >>> sample_size(0.00134, effect=0.01, baseline_rate=0.1)
    27765

    With `stops_early`, pass the result as `max_count`. It also has the users to expect in the smallest arm, if the
    change does nothing, helps by `effect`, or harms by as much. They suppose `looks` looks, by default 10.

    >>> size = sample_size(0.00134, effect=0.01, baseline_rate=0.1, stops_early=True)
    >>> size, size.if_nothing, size.if_helps, size.if_harms
    (30806, 11350, 24197, 6517)

    With none of those it sizes a z-test of your own with two equal arms, two-sided unless `two_sided` is false.

    >>> sample_size(0.05, effect=0.5)
    63
    """
    if level is None or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")
    if not level < power < 1:
        raise ValueError(f"power must be between the level and 1, not {power}")
    if standard_deviation is not None and baseline_rate is not None:
        raise ValueError("give baseline_rate or standard_deviation, not both")
    deviation = 1.0 if standard_deviation is None else standard_deviation
    if not 0 < abs(effect) < inf or not 0 < deviation < inf:
        raise ValueError("effect must be finite and not 0, and standard_deviation must be finite and above 0")
    if not stops_early and all(each is None for each in (baseline_rate, variants, goals, guardrails, traffic, looks)):
        one_sided = two_sided is not None and not two_sided
        distance = upper_quantile(level if one_sided else level / 2) + upper_quantile(1 - power)
        return ceil(2 * (distance * deviation / effect) ** 2)

    if two_sided:
        raise ValueError("a planned experiment is one-sided, in each goal's good direction; leave out two_sided")
    if baseline_rate is not None and not (0 < baseline_rate < 1 and 0 < baseline_rate + effect < 1):
        raise ValueError("baseline_rate, and baseline_rate + effect, must be between 0 and 1")
    variants = _count("variants", variants, least=1, default=len(traffic) - 1 if traffic else 1)
    goals = _count("goals", goals, least=1, default=1)
    guardrails = _count("guardrails", guardrails, least=0, default=0)
    looks = None if looks is None else _count("looks", looks, least=1, default=1)
    control_weight, variant_weight = _weights(traffic, control, variants)
    share = level / (variants * goals)
    setting = Setting(
        level=share / 2 if stops_early else share,  # Allowing any looks up to a `max_count` costs half the level.
        effect=effect if baseline_rate else effect / deviation,
        baseline_rate=baseline_rate,
        control_weight=control_weight,
        variant_weight=variant_weight,
        looks=None if stops_early else looks,
    )
    users = _least_users(setting, power / _chance_to_go_free(goals - 1 + guardrails, setting.looks))
    if not stops_early:
        return users
    min_count = Sequential().min_count
    users = max(users, min_count)
    return MaxCount.with_expectations(
        users,
        level=share,
        final_z=expected_z(setting, users),
        looks=looks or LOOKS_IF_UNSAID,
        goals=goals,
        guardrails=guardrails,
        min_count=min_count,
    )


def users_by_arm(smallest: int, traffic: Mapping[str, float]) -> dict[str, int]:
    least = min(traffic.values())
    return {arm: ceil(round(smallest * (weight / least), 6)) for arm, weight in traffic.items()}


def _count(name: str, value: int | None, least: int, default: int) -> int:
    value = default if value is None else value
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} is how many there are: a whole number from {least}, not {value!r}")
    return int(value)


def _weights(traffic: Mapping[str, float] | None, control: str, variants: int) -> tuple[float, float]:
    """The control's and the smallest variant's, as multiples of the smaller of the two."""
    if traffic is None:
        return 1.0, 1.0
    if control not in traffic or len(traffic) != variants + 1:
        raise ValueError(f"traffic needs a weight for the control, {control!r}, and one for each variant")
    if not all(1e-30 <= weight <= 1e30 for weight in traffic.values()):
        raise ValueError("each weight in traffic must be between 1e-30 and 1e30")
    smallest = min(traffic.values())
    variant = min(weight for arm, weight in traffic.items() if arm != control)
    return traffic[control] / smallest, variant / smallest


def _chance_to_go_free(other_metrics: int, looks: int | None) -> float:
    """That no metric on which the variant does nothing holds it back."""
    if not other_metrics:
        return 1.0
    held_back = 1 - (1 - HARM_LEVEL / other_metrics) ** other_metrics
    # An approximation: with many looks, about half of those that are held back at one win at another.
    return 1 - held_back * (1 + 1 / (looks or 1)) / 2


def _least_users(setting: Setting, power: float) -> int:
    if power >= 1:
        raise ValueError("power is out of reach: other metrics hold a harmless variant back up to 5% of the time")

    def is_enough(users: int) -> bool:
        return power_at(setting, users) >= power

    enough = 2
    while not is_enough(enough):
        enough *= 4
        if enough > _MOST_USERS:
            raise ValueError("effect is too small for any number of users to find it")
    candidates = range(max(2, enough // 4), enough + 1)
    return candidates[bisect_left(candidates, True, key=is_enough)]
