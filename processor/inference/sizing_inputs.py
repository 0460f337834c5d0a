"""What `sample_size` is told of a plan's arms and metrics, checked. Each check raises `ValueError`."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple, NotRequired, TypedDict

from processor.inference.plan import GOOD_SIGNS
from processor.inference.power import Setting

Direction = Literal["increase", "decrease"]


class GuardrailMargin(TypedDict):
    """A guardrail with a margin, which the variant is supposed to leave unchanged. Give its rate or its deviation."""

    margin: float
    direction: Direction
    baseline_rate: NotRequired[float]
    standard_deviation: NotRequired[float]
    correlation: NotRequired[float]


class Weights(NamedTuple):
    """The control's and the smallest variant's, as multiples of the smallest arm's."""

    control: float
    variant: float


@dataclass(frozen=True)
class SizedMetric:
    effect: float = 0.0
    margin: float | None = None
    direction: Direction | None = None
    baseline_rate: float | None = None
    standard_deviation: float | None = None
    correlation: float | None = None

    @property
    def deviation(self) -> float:
        return 1.0 if self.standard_deviation is None else self.standard_deviation

    @property
    def good_sign(self) -> int:
        return GOOD_SIGNS[self.direction] if self.direction else 1 if self.effect > 0 else -1

    def check(self) -> None:
        rate = self.baseline_rate
        if self.standard_deviation is not None and rate is not None:
            raise ValueError("give baseline_rate or standard_deviation, not both")
        if not abs(self.effect) < inf or not (self.effect or self.margin is not None) or not 0 < self.deviation < inf:
            raise ValueError("effect must be finite and not 0, and standard_deviation must be finite and above 0")
        if rate is not None and not (0 < rate < 1 and 0 < rate + self.effect < 1):
            raise ValueError("baseline_rate, and baseline_rate + effect, must be between 0 and 1")
        if self.correlation is not None and not -1 < self.correlation < 1:
            raise ValueError(f"correlation must be between -1 and 1, not {self.correlation}")
        if self.direction is not None and self.direction not in GOOD_SIGNS:
            raise ValueError(f"direction must be increase or decrease, not {self.direction!r}")
        if self.margin is not None:
            self._check_margin(self.margin)
        elif self.good_sign * self.effect < 0:
            raise ValueError("effect must be in the good direction, or there must be a margin")

    def _check_margin(self, margin: float) -> None:
        if not 0 < margin < (inf if self.baseline_rate is None else 1):
            raise ValueError(f"a margin must be above 0, and for a rate below 1, not {margin}")
        if self.direction is None:
            raise ValueError("a margin needs the metric's good direction: increase or decrease")
        if self.good_sign * self.effect <= -margin:
            raise ValueError("effect must be within the margin; leave it out for a change that does nothing")

    def setting(self, level: float, weights: Weights, looks: int | None) -> Setting:
        unit = 1.0 if self.baseline_rate else self.deviation
        return Setting(
            level=level,
            effect=self.effect / unit,
            baseline_rate=self.baseline_rate,
            control_weight=weights.control,
            variant_weight=weights.variant,
            looks=looks,
            good_sign=self.good_sign,
            margin=(self.margin or 0.0) / unit,
            variance_left=1 - (self.correlation or 0.0) ** 2,
        )


def checked_guardrail(given: GuardrailMargin, place: int) -> SizedMetric:
    where = f"guardrail_margins[{place}]"
    keys = GuardrailMargin.__annotations__
    if not isinstance(given, Mapping) or given.keys() - keys or given.get("margin") is None:
        raise ValueError(f"{where} must be a mapping with a margin, and no other keys than {', '.join(keys)}")
    metric = SizedMetric(**given)
    if metric.baseline_rate is None and metric.standard_deviation is None:
        raise ValueError(f"{where} needs baseline_rate, or for any other metric standard_deviation")
    try:
        metric.check()
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    return metric


def checked_count(name: str, value: int | None, least: int, default: int) -> int:
    value = default if value is None else value
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} is how many there are: a whole number from {least}, not {value!r}")
    return int(value)


def checked_weights(traffic: Mapping[str, float] | None, control: str, variants: int) -> Weights:
    if traffic is None:
        return Weights(control=1.0, variant=1.0)
    if control not in traffic or len(traffic) != variants + 1:
        raise ValueError(f"traffic needs a weight for the control, {control!r}, and one for each variant")
    if not all(1e-30 <= weight <= 1e30 for weight in traffic.values()):
        raise ValueError("each weight in traffic must be between 1e-30 and 1e30")
    smallest = min(traffic.values())
    variant = min(weight for arm, weight in traffic.items() if arm != control)
    return Weights(control=traffic[control] / smallest, variant=variant / smallest)
