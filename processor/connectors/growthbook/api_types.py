"""The parts of GrowthBook's answers that are used. `pValue` is not among them: its default engine leaves it at 0."""

import json
from contextlib import suppress
from datetime import datetime
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from processor.common.times import epoch_milliseconds
from processor.connectors.platform import Undecided

T = TypeVar("T")


def time_in(text: str | None) -> int | None:
    with suppress(ValueError, OverflowError):
        return epoch_milliseconds(datetime.fromisoformat(text or ""))
    return None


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
    seed: Any = None

    @property
    def started(self) -> int | None:
        return time_in(self.date_started)


class MetricUse(_Shape):
    metric_id: str
    overrides: Any = None


class AnalysisSettings(_Shape):
    goals: list[MetricUse] = []
    guardrails: list[MetricUse] = []
    regression_adjustment_enabled: bool | None = None
    # These choose the users and the data that count.
    datasource_id: Any = None
    assignment_query_id: Any = None
    experiment_id: Any = None
    segment_id: Any = None
    query_filter: Any = None
    activation_metric: Any = None
    attribution_model: Any = None
    in_progress_conversions: Any = None
    lookback_override: Any = None
    metric_overrides: list[dict[str, Any]] | None = None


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
    lookback_override: Any = None

    def weights(self, phase: int) -> dict[str, float]:
        """In the order of the variations, whose first is the control. One with no traffic is no part of the test."""
        split = {each.variation_id: each.weight for each in self.phases[phase].traffic_split}
        ids = (each.variation_id for each in self.variations)
        return {name: split[name] for name in ids if split.get(name, 0) > 0}


class FactMetric(_Shape):
    name: str
    metric_type: str
    inverse: bool
    window_settings: Any = None
    capping_settings: Any = None


class Behavior(_Shape):
    goal: str
    window_settings: Any = None
    capping_settings: Any = None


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
    engine: str = ""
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
    date_updated: str | None = None  # When it was begun.


def shaped(content: object, kind: type[T]) -> T:
    try:
        # JavaScript lets half a character through, and UTF-8 does not.
        return msgspec.json.decode(json.dumps(content, ensure_ascii=False).encode(errors="replace"), type=kind)
    except msgspec.DecodeError as error:
        cause = f"GrowthBook's answer is not as version 5.0.1 gives it ({error})"
        raise Undecided(cause, "check GrowthBook's version") from None
