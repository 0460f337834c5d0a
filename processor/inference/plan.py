"""What an experiment declares before it has any data."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Final

from msgspec import Struct

from processor.common.errors import Refusal
from processor.common.ranges import LEAST_POSITIVE, MOST_POSITIVE, Count, Positive, TwoOrMore
from processor.common.text import quoted

DEFAULT_VARIANTS: Final = ("treatment",)
DEFAULT_CONTROL: Final = "control"
GOOD_SIGNS: Final = {"increase": 1, "decrease": -1}
MAX_COMPARISONS: Final = 256
TOO_MANY_COMPARISONS: Final = "the variants and metrics make"
# Each comparison repeats two names, and a decision with all of them must fit in a Kafka message.
MAX_NAME_BYTES: Final = 256


class Sequential(Struct, omit_defaults=True, gc=False):
    """Allows interim looks. It has one of `max_count`, `expected_count` and `effect_scale`."""

    effect_scale: Positive | None = None
    min_count: TwoOrMore = 100
    expected_count: Count | None = None
    max_count: Count | None = None


class Plan(Struct, gc=False):
    """`goals` and `guardrails` give each metric's good direction, and `traffic` each arm's weight.

    `margins` has the most by which a metric may get worse. A variant must show that it stays within each.
    """

    goals: Mapping[str, str]
    guardrails: Mapping[str, str]
    variants: tuple[str, ...]
    control: str
    traffic: Mapping[str, float] | None
    sequential: Sequential | None
    margins: Mapping[str, float] = {}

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

    def direction_of(self, metric: str) -> str:
        return self.goals.get(metric) or self.guardrails[metric]

    def chances_of(self, metric: str) -> int:
        """By which the p-value of a goal, or of a guardrail with a margin, is multiplied."""
        return self.chances if metric in self.goals else len(self.variants)


def check_plan(plan: Plan) -> None:
    if not plan.goals:
        raise Refusal("invalid", "goals is empty; name a metric and its good direction, increase or decrease")
    if plan.comparisons > MAX_COMPARISONS:
        count = f"{plan.comparisons:,} comparisons"
        raise Refusal("too-large", f"{TOO_MANY_COMPARISONS} {count}, and the limit is {MAX_COMPARISONS}")
    _check_metrics("goals", plan.goals)
    if plan.guardrails:
        _check_guardrails(plan)
    if plan.variants is not DEFAULT_VARIANTS or plan.control is not DEFAULT_CONTROL:
        _check_arms(plan)
    if plan.traffic is not None:
        _check_traffic(plan.traffic, arms=(plan.control, *plan.variants))
    if plan.sequential:
        _check_sequential(plan.sequential, goals=len(plan.goals))
    if plan.margins:
        _check_margins(plan)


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


def _check_margins(plan: Plan) -> None:
    metrics = plan.metrics
    for metric, margin in plan.margins.items():
        if metric not in metrics:
            raise Refusal("invalid", f"margins names {quoted(metric)}, which is neither a goal nor a guardrail")
        if not LEAST_POSITIVE <= margin <= MOST_POSITIVE:
            given = f"margins gives {quoted(metric)} the margin {margin:g}"
            meaning = "it is the most by which the metric may get worse, in either direction"
            limits = f"from {LEAST_POSITIVE:g} to {MOST_POSITIVE:g}"
            raise Refusal("invalid", f"{given}; {meaning}, and must be positive: {limits}")
        if metric in plan.goals and len(plan.goals) > 1:
            given = f"margins names the goal {quoted(metric)}, which makes a do-no-harm test"
            raise Refusal("invalid", f"{given}; it must be the only goal, so make the others guardrails with margins")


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
    if sequential.max_count is not None:
        _check_max_count(sequential.max_count, sequential)
    elif sequential.effect_scale is None and sequential.expected_count is None:
        sizes = "max_count, the most users in the smallest arm, or expected_count for a test with no end"
        raise Refusal("invalid", f"sequential needs {sizes}")
    if sequential.effect_scale is not None and sequential.expected_count is not None:
        raise Refusal("invalid", "sequential takes expected_count or effect_scale, not both")
    if sequential.effect_scale is not None and goals > 1:
        raise Refusal("invalid", "sequential takes effect_scale only with one goal; give expected_count")


def _check_max_count(max_count: int, sequential: Sequential) -> None:
    for name in ("expected_count", "effect_scale"):
        if getattr(sequential, name) is not None:
            raise Refusal("invalid", f"sequential takes max_count or {name}, not both")
    if max_count < sequential.min_count:
        counts = f"max_count {max_count:,}, below its min_count of {sequential.min_count:,}"
        raise Refusal("invalid", f"sequential has {counts}, so no look could count; raise the one or lower the other")
