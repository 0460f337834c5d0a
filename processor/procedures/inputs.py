"""What a start and a finish say about a test."""

from typing import Annotated, Final, final

from msgspec import Meta, Struct

from processor.common.ranges import Count, NonNegative, Positive, Probability, Real, Whole
from processor.inference.plan import DEFAULT_CONTROL, DEFAULT_VARIANTS, Plan, Sequential
from processor.inference.results import Results


@final
class Design(Struct, omit_defaults=True, gc=False):
    """The fields of a start. All are fixed before the test has any data."""

    labels: dict[str, str] = {}
    lag: Whole | None = None
    batch: str | None = None
    batch_size: Count | None = None
    sequential: Sequential | None = None
    prior_weight: Positive | None = None
    penalty_weight: Positive | None = None
    deadline: Count | None = None
    prior_null: Annotated[float, Meta(gt=0, lt=1)] | None = None
    effect_size: Positive | None = None
    sample_cost: Positive | None = None
    max_samples: Count | None = None
    goals: dict[str, str] | None = None
    variants: tuple[str, ...] | None = None
    control: str | None = None
    guardrails: dict[str, str] | None = None
    traffic: dict[str, Positive] | None = None
    backfill: bool = False
    margins: dict[str, float] | None = None

    @property
    def is_do_no_harm(self) -> bool:
        return bool(self.margins and self.goals and not self.margins.keys().isdisjoint(self.goals))

    def plan(self) -> Plan:
        """With the defaults filled in. Only a start with `goals` has one."""
        assert self.goals is not None
        return Plan(
            goals=self.goals,
            guardrails=self.guardrails or {},
            variants=DEFAULT_VARIANTS if self.variants is None else self.variants,
            control=DEFAULT_CONTROL if self.control is None else self.control,
            traffic=self.traffic,
            sequential=self.sequential,
            margins=self.margins or {},
        )


@final
class Evidence(Struct, omit_defaults=True, gc=False):
    """The fields of a finish."""

    p_value: Probability | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None
    e_value: Annotated[float, Meta(ge=0, le=1.7976931348623157e308)] | None = None
    z: Real | None = None
    local_fdr: Probability | None = None
    support: list[Probability] | None = None
    results: Results | None = None


ALWAYS_ACCEPTED: Final = frozenset({"labels", "batch", "batch_size", "effect", "standard_error", "backfill"})
PLAN_FIELDS: Final = ("goals", "variants", "control", "guardrails", "traffic", "margins")
