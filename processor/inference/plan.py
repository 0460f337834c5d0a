"""What an experiment declares before it has any data."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Final

from msgspec import Struct

from processor.errors import Refusal
from processor.ranges import Count, Positive, TwoOrMore
from processor.text import quoted

DEFAULT_VARIANTS: Final = ("treatment",)
DEFAULT_CONTROL: Final = "control"
GOOD_SIGNS: Final = {"increase": 1, "decrease": -1}
MAX_COMPARISONS: Final = 256
# Each comparison repeats two names, and a decision with all of them must fit in a Kafka message.
MAX_NAME_BYTES: Final = 256


class Sequential(Struct, omit_defaults=True, gc=False):
    """Allows interim looks. It has either an `effect_scale` or an `expected_count`."""

    effect_scale: Positive | None = None
    min_count: TwoOrMore = 100
    expected_count: Count | None = None


class Plan(Struct, gc=False):
    """`goals` and `guardrails` give each metric's good direction, and `traffic` each arm's weight."""

    goals: Mapping[str, str]
    guardrails: Mapping[str, str]
    variants: tuple[str, ...]
    control: str
    traffic: Mapping[str, float] | None
    sequential: Sequential | None

    @property
    def metrics(self) -> Mapping[str, str]:
        return {**self.goals, **self.guardrails} if self.guardrails else self.goals

    @property
    def comparisons(self) -> int:
        return len(self.variants) * (len(self.goals) + len(self.guardrails))

    @property
    def chances(self) -> int:
        """The ways to win, by which the least p-value is multiplied."""
        return len(self.variants) * len(self.goals)


def check_plan(plan: Plan) -> None:
    if not plan.goals:
        raise Refusal("invalid", "goals is empty; name a metric and its good direction, increase or decrease")
    if plan.comparisons > MAX_COMPARISONS:
        count = f"{plan.comparisons:,} comparisons"
        raise Refusal("too-large", f"the variants and metrics make {count}, and the limit is {MAX_COMPARISONS}")
    _check_metrics("goals", plan.goals)
    if plan.guardrails:
        _check_guardrails(plan)
    if plan.variants is not DEFAULT_VARIANTS or plan.control is not DEFAULT_CONTROL:
        _check_arms(plan)
    if plan.traffic is not None:
        _check_traffic(plan.traffic, arms=(plan.control, *plan.variants))
    if plan.sequential:
        _check_sequential(plan.sequential, goals=len(plan.goals))


def _check_names(field: str, names: Iterable[str]) -> None:
    for name in names:
        if not name or name.isspace():
            raise Refusal("invalid", f"{field} has an empty name")
        if len(name.encode()) > MAX_NAME_BYTES:
            raise Refusal("too-large", f"{field} has a name longer than {MAX_NAME_BYTES} bytes: {quoted(name)}")


def _check_metrics(field: str, directions: Mapping[str, str]) -> None:
    _check_names(field, directions)
    for metric, direction in directions.items():
        if direction not in GOOD_SIGNS:
            given = f"{field} gives {quoted(metric)} the direction {quoted(direction)}"
            raise Refusal("invalid", f"{given}; it must be increase or decrease")


def _check_guardrails(plan: Plan) -> None:
    _check_metrics("guardrails", plan.guardrails)
    for metric in plan.guardrails:
        if metric in plan.goals:
            raise Refusal("invalid", f"guardrails names {quoted(metric)}, which is a goal; keep it in one of the two")


def _check_arms(plan: Plan) -> None:
    if not plan.variants:
        raise Refusal("invalid", "variants is empty; name at least one")
    _check_names("variants", plan.variants)
    _check_names("control", [plan.control])
    if plan.control in plan.variants:
        raise Refusal("invalid", f"variants names the control, {quoted(plan.control)}; list only the other arms")
    if len(set(plan.variants)) < len(plan.variants):
        repeated, _ = Counter(plan.variants).most_common(1)[0]
        raise Refusal("invalid", f"variants names {quoted(repeated)} more than once")


def _check_traffic(traffic: Mapping[str, float], arms: tuple[str, ...]) -> None:
    for arm in traffic:
        if arm not in arms:
            raise Refusal("invalid", f"traffic names {quoted(arm)}, which is neither a variant nor the control")
    for arm in arms:
        if arm not in traffic:
            raise Refusal("invalid", f"traffic has no weight for {quoted(arm)}; every arm needs one")


def _check_sequential(sequential: Sequential, goals: int) -> None:
    if sequential.effect_scale is None and sequential.expected_count is None:
        raise Refusal("invalid", "sequential needs expected_count, the users planned for the smallest arm")
    if sequential.effect_scale is not None and sequential.expected_count is not None:
        raise Refusal("invalid", "sequential takes expected_count or effect_scale, not both")
    if sequential.effect_scale is not None and goals > 1:
        raise Refusal("invalid", "sequential takes effect_scale only with one goal; give expected_count")
