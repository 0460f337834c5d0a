"""What a rule is told about a test, and how it refuses."""

from typing import Annotated, Final, Literal

from msgspec import Meta, Struct

# Far beyond any real measurement, and small enough that products of two stay finite.
_HUGE: Final = 1e100
Probability = Annotated[float, Meta(ge=0, le=1)]
Real = Annotated[float, Meta(ge=-_HUGE, le=_HUGE)]
NonNegative = Annotated[float, Meta(ge=0, le=_HUGE)]
Positive = Annotated[float, Meta(ge=1e-30, le=1e30)]
Whole = Annotated[int, Meta(ge=0, le=2**53)]
Count = Annotated[int, Meta(ge=1, le=2**53)]

RefusalCode = Literal["malformed", "invalid", "too-large", "conflict", "duplicate", "exhausted"]


class Refusal(Exception):
    """Raised before anything changes, so that a refused event spends nothing."""

    def __init__(self, code: RefusalCode, message: str) -> None:
        super().__init__(message)
        self.code: RefusalCode = code
        self.message = message


class Sequential(Struct, omit_defaults=True, gc=False):
    effect_scale: Positive
    min_count: Annotated[int, Meta(ge=2, le=2**53)] = 100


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


class Evidence(Struct, omit_defaults=True, gc=False):
    """The fields of a finish."""

    p_value: Probability | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None
    e_value: Annotated[float, Meta(ge=0, le=1.7976931348623157e308)] | None = None
    z: Real | None = None
    local_fdr: Probability | None = None
    support: list[Probability] | None = None


ALWAYS_ACCEPTED: Final = frozenset({"labels", "batch", "batch_size", "effect", "standard_error"})
