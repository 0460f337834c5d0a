"""How many users a test needs at the level that it was given."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from math import ceil
from typing import Final, Literal, TypedDict, Unpack, overload

from processor.inference.analysis import HARM_LEVEL
from processor.inference.expected_users import MaxCount
from processor.inference.normal import upper_quantile
from processor.inference.plan import DEFAULT_CONTROL, Sequential
from processor.inference.power import Setting, power_at
from processor.inference.sizing_inputs import (
    Direction,
    GuardrailMargin,
    SizedMetric,
    checked_count,
    checked_guardrail,
    checked_weights,
)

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
    margin: float | None
    direction: Direction | None
    guardrail_margins: Sequence[GuardrailMargin] | None
    correlation: float | None


@overload
def sample_size(
    level: float,
    effect: float = 0.0,
    standard_deviation: float | None = None,
    *,
    stops_early: Literal[True],
    **options: Unpack[_Options],
) -> MaxCount: ...


@overload
def sample_size(
    level: float,
    effect: float = 0.0,
    standard_deviation: float | None = None,
    *,
    stops_early: bool = False,
    **options: Unpack[_Options],
) -> int: ...


def sample_size(
    level: float,
    effect: float = 0.0,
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
    margin: float | None = None,
    direction: Direction | None = None,
    guardrail_margins: Sequence[GuardrailMargin] | None = None,
    correlation: float | None = None,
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

    - `margin`, with the goal's good `direction`, sizes a do-no-harm test. `effect` is then the true change that you
      suppose, by default none, and `if_helps` and `if_harms` are for a change as large as the margin.
    - `guardrail_margins` describes each guardrail that has a margin. They count among `guardrails`.
    - `correlation` is that of the goal with its covariate, for CUPED.

    >>> sample_size(0.00134, margin=0.005, direction="increase", baseline_rate=0.1)
    106413

    With none of those it sizes a z-test of your own with two equal arms, two-sided unless `two_sided` is false.

    >>> sample_size(0.05, effect=0.5)
    63
    """
    if level is None or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")
    if not level < power < 1:
        raise ValueError(f"power must be between the level and 1, not {power}")
    goal = SizedMetric(
        effect=effect,
        margin=margin,
        direction=direction,
        baseline_rate=baseline_rate,
        standard_deviation=standard_deviation,
        correlation=correlation,
    )
    goal.check()
    of_a_plan = (baseline_rate, variants, goals, guardrails, traffic, looks, margin, guardrail_margins, correlation)
    if not stops_early and all(each is None for each in of_a_plan):
        one_sided = two_sided is not None and not two_sided
        distance = upper_quantile(level if one_sided else level / 2) + upper_quantile(1 - power)
        return ceil(2 * (distance * goal.deviation / effect) ** 2)

    if two_sided:
        raise ValueError("a planned experiment is one-sided, in each goal's good direction; leave out two_sided")
    guarded = [checked_guardrail(each, place) for place, each in enumerate(guardrail_margins or ())]
    variants = checked_count("variants", variants, least=1, default=len(traffic) - 1 if traffic else 1)
    goals = checked_count("goals", goals, least=1, default=1)
    guardrails = checked_count("guardrails", guardrails, least=len(guarded), default=len(guarded))
    looks = None if looks is None else checked_count("looks", looks, least=1, default=1)
    if margin and goals > 1:
        raise ValueError("a do-no-harm test has one goal; make the others guardrails with margins")
    weights = checked_weights(traffic, control, variants)
    usable_level = level / 2 if stops_early else level  # Allowing any looks up to a `max_count` costs half of it.
    open_looks = None if stops_early else looks
    settings = [
        goal.setting(usable_level / (variants * goals), weights, looks=open_looks),
        *(each.setting(usable_level / variants, weights, looks=open_looks) for each in guarded),
    ]
    chance_to_go_free = _chance_to_go_free(goals - 1 + guardrails, with_margins=len(guarded), looks=open_looks)
    users = _least_users(settings, power / chance_to_go_free)
    if not stops_early:
        return users
    min_count = Sequential().min_count
    return MaxCount.with_expectations(
        max(users, min_count),
        settings,
        looks=looks or LOOKS_IF_UNSAID,
        goals=goals,
        guardrails=guardrails,
        min_count=min_count,
    )


def users_by_arm(smallest: int, traffic: Mapping[str, float]) -> dict[str, int]:
    least = min(traffic.values())
    return {arm: ceil(round(smallest * (weight / least), 6)) for arm, weight in traffic.items()}


def _chance_to_go_free(other_metrics: int, with_margins: int, looks: int | None) -> float:
    """That no metric on which the variant does nothing holds it back by the check for harm."""
    if not other_metrics:
        return 1.0
    held_back = 1 - (1 - HARM_LEVEL / other_metrics) ** (other_metrics - with_margins)
    # An approximation: with many looks, about half of those that are held back at one win at another.
    return 1 - held_back * (1 + 1 / (looks or 1)) / 2


def _least_users(settings: Sequence[Setting], power: float) -> int:
    if power >= 1:
        raise ValueError("power is out of reach: other metrics hold a harmless variant back up to 5% of the time")

    def is_enough(users: int) -> bool:
        return power_at(settings, users) >= power

    enough = 2
    while not is_enough(enough):
        enough *= 4
        if enough > _MOST_USERS:
            raise ValueError("effect, or a margin, is too small for any number of users to settle it")
    candidates = range(max(2, enough // 4), enough + 1)
    return candidates[bisect_left(candidates, True, key=is_enough)]
