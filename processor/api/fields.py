"""The optional fields of the calls, for editors and type checkers. schemas/ describes each."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NotRequired, Protocol, TypedDict

from processor.inference.sizing_inputs import Direction

Time = datetime | str | int


class SequentialPlan(TypedDict, total=False):
    """With goals, give `max_count`, or `expected_count` for a test with no end. Without, give `effect_scale`."""

    effect_scale: float
    expected_count: int
    max_count: int
    min_count: int


class ResultRow(TypedDict):
    """One arm on one metric. schemas/experiment-finished.avsc lists the forms."""

    variant: str
    metric: NotRequired[str]
    count: NotRequired[int]
    conversions: NotRequired[int]
    mean: NotRequired[float]
    variance: NotRequired[float]
    effect: NotRequired[float]
    standard_error: NotRequired[float]
    two_sided_p_value: NotRequired[float]
    sum: NotRequired[float]
    sum_squares: NotRequired[float]
    denominator_sum: NotRequired[float]
    denominator_sum_squares: NotRequired[float]
    covariate_sum: NotRequired[float]
    covariate_sum_squares: NotRequired[float]
    sum_products: NotRequired[float]


class Frame(Protocol):
    """A pandas or polars data frame, with a column for each field of a row that it uses."""

    @property
    def columns(self) -> Any: ...


ResultRows = Sequence[ResultRow] | Frame


class ArmSummary(TypedDict):
    """All of an arm's samples so far."""

    count: int
    mean: float
    variance: float


class StartFields(TypedDict, total=False):
    """schemas/experiment-started.avsc describes each."""

    goals: Mapping[str, Direction]
    variants: Sequence[str]
    control: str
    guardrails: Mapping[str, Direction]
    margins: Mapping[str, float]
    traffic: Mapping[str, float]
    backfill: bool
    labels: Mapping[str, str]
    time: Time
    actor: str
    lag: int
    batch: str | int
    batch_size: int
    sequential: SequentialPlan
    prior_weight: float
    penalty_weight: float
    deadline: int
    prior_null: float
    effect_size: float
    sample_cost: float
    max_samples: int


class FinishFields(TypedDict, total=False):
    """schemas/experiment-finished.avsc describes each."""

    results: ResultRows
    effect: float
    time: Time
    actor: str
    standard_error: float
    e_value: float
    z: float
    local_fdr: float
    support: Sequence[float]


class CorrectionFields(TypedDict, total=False):
    """schemas/experiment-corrected.avsc describes each."""

    number: int
    p_value: float
    effect: float
    standard_error: float
    results: ResultRows
    control: ArmSummary
    treatment: ArmSummary
    forbid_win: bool
    time: Time
    actor: str
