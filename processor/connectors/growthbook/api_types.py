"""The parts of GrowthBook's answers that are used. `pValue` is not among them: its default engine leaves it at 0."""

import json
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from processor.connectors.platform import Undecided

T = TypeVar("T")


class _Shape(Struct, rename="camel", kw_only=True):
    pass


class Variation(_Shape):
    variation_id: str
    key: str = ""
    name: str = ""


class Weight(_Shape):
    variation_id: str
    weight: float


class Phase(_Shape):
    date_started: str | None = None
    date_ended: str | None = None
    traffic_split: list[Weight] = []


class MetricUse(_Shape):
    metric_id: str
    overrides: Any = None


class AnalysisSettings(_Shape):
    goals: list[MetricUse] = []
    guardrails: list[MetricUse] = []
    regression_adjustment_enabled: bool | None = None
    post_stratification_enabled: bool | None = None  # None follows the organisation.
    # These choose the users and the data that count.
    datasource_id: Any = None
    assignment_query_id: Any = None
    experiment_id: Any = None
    segment_id: Any = None
    query_filter: Any = None
    activation_metric: Any = None
    attribution_model: Any = None
    in_progress_conversions: Any = None


class ResultSummary(_Shape):
    status: str | None = None


class GrowthBookExperiment(_Shape):
    id: str
    status: str
    variations: list[Variation]
    phases: list[Phase]
    settings: AnalysisSettings
    name: str = ""
    project: str | None = None
    tags: list[str] = []
    owner: str | None = None
    owner_email: str | None = None
    archived: bool = False
    date_updated: str | None = None
    result_summary: ResultSummary | None = None


class FactMetric(_Shape):
    name: str
    metric_type: str
    inverse: bool


class Behavior(_Shape):
    goal: str


class LegacyMetric(_Shape):
    name: str
    type: str
    behavior: Behavior


class MetricGroup(_Shape):
    metrics: list[str]


class Snapshot(_Shape):
    id: str
    status: str


class ResultAnalysis(_Shape):
    numerator: float
    mean: float
    stddev: float
    denominator: float = 0
    percent_change: float = 0
    ci_low: float | None = 0
    ci_high: float | None = 0


class ArmResult(_Shape):
    variation_id: str
    users: int
    analyses: list[ResultAnalysis]


class MetricResult(_Shape):
    metric_id: str
    variations: Any  # Read only for the plan's metrics, so that a secondary one cannot get in the way.


class Slice(_Shape):
    metrics: list[MetricResult] = []


class SnapshotResult(_Shape):
    phase: str
    results: list[Slice]


def shaped(content: object, kind: type[T]) -> T:
    try:
        # JavaScript lets half a character through, and UTF-8 does not.
        return msgspec.json.decode(json.dumps(content, ensure_ascii=False).encode(errors="replace"), type=kind)
    except msgspec.DecodeError as error:
        cause = f"GrowthBook's answer is not as version 5.0.1 gives it ({error})"
        raise Undecided(cause, "check GrowthBook's version, or decide it by hand") from None
