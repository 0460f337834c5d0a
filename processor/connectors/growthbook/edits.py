"""Which edits change an experiment's data. A start keeps a digest of each such setting in its labels."""

import json
from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import Any, Final

from msgspec import to_builtins

from processor.common.text import quoted
from processor.common.times import MINUTE, iso_time
from processor.connectors.growthbook.api_types import GrowthBookExperiment, time_in
from processor.connectors.growthbook.metric_definitions import Metric, MetricDefinitions, data_window
from processor.connectors.platform import RETRY_SECONDS, UNDO_THE_EDIT, Edited, Started
from processor.procedures.inputs import Design

_WHOLE: Final = "plan"  # One digest of all, which is the only label that release 0.2 wrote.
_PARTS: Final = "settings"
_IN_WORDS: Final = {
    "arms": "its variations, its control or its traffic",
    "goals": "its goals",
    "guardrails": "its guardrails",
    "users": "which users and data count",
    "lookback": "its lookback",
    "windows": "an override of a metric's window",
}


def _digest(value: object, length: int = 8) -> str:
    return sha256(json.dumps(to_builtins(value), sort_keys=True).encode()).hexdigest()[:length]


def _arms(experiment: GrowthBookExperiment, phase: int) -> list[tuple[Any, ...]]:
    weights = experiment.weights(phase)
    arms = [(each.variation_id, each.key, weights.get(each.variation_id)) for each in experiment.variations]
    return [(place, *arm) for place, arm in enumerate(arms) if arm[2]]


def _whole_digest(experiment: GrowthBookExperiment, phase: int, started: int | None) -> str:
    """Experiments that 0.2 started have only this, so what goes into it can never change."""
    settings = experiment.settings
    parts = [
        _arms(experiment, phase),
        started,
        *({each.metric_id: each.overrides or None for each in uses} for uses in (settings.goals, settings.guardrails)),
        *(each or None for each in (settings.datasource_id, settings.assignment_query_id, settings.experiment_id)),
        *(each or None for each in (settings.segment_id, settings.query_filter, settings.activation_metric)),
        *(each or None for each in (settings.attribution_model, settings.in_progress_conversions)),
    ]
    return _digest(parts, length=16)


def _lookback(given: Any) -> object:
    """The dialog fills in the unit, and cuts a date to the minute."""
    if not isinstance(given, dict):
        return given or None
    if given.get("type") == "date":
        return (time_in(str(given.get("value"))) or 0) // MINUTE
    return given.get("value"), given.get("valueUnit") or "days"


def _part_digests(experiment: GrowthBookExperiment, phase: int, metrics: Iterable[str]) -> dict[str, str]:
    """Priors, thresholds, names and secondary metrics change no number that is used, and so are left out."""
    settings = experiment.settings
    activation = settings.activation_metric.get("metricId") if isinstance(settings.activation_metric, dict) else None
    sources = (settings.datasource_id, settings.assignment_query_id, settings.experiment_id)
    filters = (settings.segment_id, settings.query_filter, activation, settings.in_progress_conversions)
    overrides = [(each.metric_id, each.overrides) for each in (*settings.goals, *settings.guardrails)]
    overrides += [(each.get("id", ""), each) for each in settings.metric_overrides or ()]  # A group's members too.
    counted = {*metrics, activation}
    parts = {
        "arms": _arms(experiment, phase),
        "goals": sorted(each.metric_id for each in settings.goals),
        "guardrails": sorted(each.metric_id for each in settings.guardrails),
        "users": [each or None for each in (*sources, *filters, settings.attribution_model)],
        "lookback": _lookback(settings.lookback_override or experiment.lookback_override),
        "windows": sorted(
            {_digest([name, window]) for name, own in overrides if name in counted and (window := data_window(own))}
        ),
    }
    return {name: _digest(part) for name, part in parts.items()}


def _definitions_digest(metrics: Iterable[Metric]) -> str:
    return _digest({each.id: each.data_settings for each in metrics})


def labels_for(experiment: GrowthBookExperiment, phase: int, metrics: Mapping[str, Metric]) -> dict[str, str]:
    parts = _part_digests(experiment, phase, metrics)
    parts["metrics"] = _definitions_digest(metrics.values())
    parts["seed"] = _digest(experiment.phases[phase].seed)
    return {
        _WHOLE: _whole_digest(experiment, phase, started=experiment.phases[phase].started),
        _PARTS: " ".join(f"{name}:{digest}" for name, digest in parts.items()),
    }


def _kept_in(design: Design) -> dict[str, str]:
    return {name: digest for name, _, digest in (each.partition(":") for each in design.labels.get(_PARTS, "").split())}


def has_another_seed(experiment: GrowthBookExperiment, phase: int, design: Design) -> bool:
    return _kept_in(design).get("seed") not in (None, _digest(experiment.phases[phase].seed))


def in_one_minute(first: int | None, second: int | None) -> bool:
    """Saving a dialog cuts a phase's start to the minute."""
    return first == second or (first is not None and second is not None and first // MINUTE == second // MINUTE)


def fingerprint_of(experiment: GrowthBookExperiment, phase: int, edit: Edited | None) -> str:
    """It has CUPED too, which is no edit, but changes what a snapshot's numbers mean."""
    parts = _part_digests(experiment, phase, metrics=())
    minute = (experiment.phases[phase].started or 0) // MINUTE
    uses_cuped = bool(experiment.settings.regression_adjustment_enabled)
    return _digest([parts, minute, uses_cuped, edit and edit.cause], length=16)


def edit_since(start: Started, experiment: GrowthBookExperiment, phase: int) -> Edited | None:
    """As far as the list shows."""
    if not in_one_minute(start.started, experiment.phases[phase].started):
        then = iso_time(start.started) if start.started else "unknown"
        return Edited(f"its start date was edited after the start, and had been {then}", UNDO_THE_EDIT)
    if kept := _kept_in(start.design):
        now = _part_digests(experiment, phase, start.design.plan().metrics)
        edited = [words for name, words in _IN_WORDS.items() if now[name] != kept.get(name)]
    else:
        is_the_same = start.design.labels.get(_WHOLE) == _whole_digest(experiment, phase, started=start.started)
        edited = [] if is_the_same else ["its variations, its metrics, or which users and data count"]
    return Edited(f"its plan was edited after the start ({', and '.join(edited)})", UNDO_THE_EDIT) if edited else None


def check_metrics(experiment: GrowthBookExperiment, design: Design, definitions: MetricDefinitions) -> None:
    """A metric that a group has gained is no part of the plan, and so changes nothing."""

    def edited(cause: str, remedy: str = UNDO_THE_EDIT) -> Edited:
        return Edited(cause, remedy, retry_in=RETRY_SECONDS)  # Undoing it does not show in the experiment.

    analysed = definitions.members_of([*experiment.settings.goals, *experiment.settings.guardrails])
    metrics = []
    for name, direction in design.plan().metrics.items():
        title = quoted(design.labels.get(f"metric.{name}", name))
        if (metric := definitions.find(name)) is None:
            # To decide without it would let an owner delete the guardrail that stands in the way.
            remedy = "begin a new phase, which is judged without it, or mark it as not finished"
            raise edited(f"its metric {title} has been deleted", remedy)
        if name not in analysed:
            raise edited(f"its metric {title} was taken out of its group")
        if metric.direction != direction:
            raise edited(f"the good direction of its metric {title} was edited after the start")
        metrics.append(metric)
    if _kept_in(design).get("metrics") not in (None, _definitions_digest(metrics)):
        raise edited("the window or the cap of one of its metrics was edited after the start")
