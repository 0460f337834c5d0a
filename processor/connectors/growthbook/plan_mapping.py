"""An experiment's phases as the poller sees them, and each one's plan."""

import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from hashlib import sha256
from itertools import islice
from typing import Final, Literal

from msgspec import to_builtins

from processor.common.times import epoch_milliseconds
from processor.connectors.growthbook.api_types import GrowthBookExperiment
from processor.connectors.growthbook.metric_definitions import Metric, MetricDefinitions, path_of
from processor.connectors.platform import Listed, Undecided
from processor.procedures.inputs import Design

_MOST_NAMES: Final = 56  # An event has at most 64 labels.
_LONGEST_LABEL: Final = 200


def _time(text: str | None) -> int | None:
    with suppress(ValueError, OverflowError):
        return epoch_milliseconds(datetime.fromisoformat(text or ""))
    return None


def _weights(experiment: GrowthBookExperiment, phase: int) -> dict[str, float]:
    """In the order of the variations, whose first is the control. One with no traffic is no part of the test."""
    split = {each.variation_id: each.weight for each in experiment.phases[phase].traffic_split}
    ids = (each.variation_id for each in experiment.variations)
    return {name: split[name] for name in ids if split.get(name, 0) > 0}


def _fingerprint(experiment: GrowthBookExperiment, phase: int) -> str:
    """Running experiments hold this in their labels, so what goes into it can never change."""
    settings = experiment.settings
    weights = _weights(experiment, phase)
    arms = [(each.variation_id, each.key, weights.get(each.variation_id)) for each in experiment.variations]
    parts = [
        [(place, *arm) for place, arm in enumerate(arms) if arm[2]],
        _time(experiment.phases[phase].date_started),
        *({each.metric_id: each.overrides or None for each in uses} for uses in (settings.goals, settings.guardrails)),
        *(each or None for each in (settings.datasource_id, settings.assignment_query_id, settings.experiment_id)),
        *(each or None for each in (settings.segment_id, settings.query_filter, settings.activation_metric)),
        *(each or None for each in (settings.attribution_model, settings.in_progress_conversions)),
    ]
    return sha256(json.dumps(to_builtins(parts), sort_keys=True).encode()).hexdigest()[:16]


def _problem(experiment: GrowthBookExperiment, phase: int, state: str) -> Undecided | None:
    weights = _weights(experiment, phase)
    if experiment.archived and state == "running":
        return Undecided("it is archived, and was never stopped", "stop it, or take it out of the archive")
    if not experiment.settings.goals:
        return Undecided("it has no goal metric", "add one before you look at its results")
    if len(weights) < 2 or experiment.variations[0].variation_id not in weights:
        return Undecided("its split compares no variation with the control", "begin a phase that does")
    return None


def listed_phase(experiment: GrowthBookExperiment, phase: int, stream: str | None) -> Listed:
    later = experiment.phases[phase + 1 :]
    ends = [_time(experiment.phases[phase].date_ended), *(_time(each.date_started) for each in later[:1])]
    state: Literal["running", "stopped", "unfinished"] = "stopped"
    if experiment.status == "running" and not later:
        state = "running"
    elif experiment.status == "stopped" and experiment.result_summary and experiment.result_summary.status == "dnf":
        state = "unfinished"
    return Listed(
        id=f"{experiment.id}:phase-{phase + 1}" if phase else experiment.id,
        name=f"{experiment.name}, phase {phase + 1}" if phase else experiment.name,
        stream=stream,
        state=state,
        started=_time(experiment.phases[phase].date_started),
        ended=None if state == "running" else max(filter(None, ends), default=None),
        changed=_time(experiment.date_updated) or 0,
        fingerprint=_fingerprint(experiment, phase),
        problem=_problem(experiment, phase, state),
    )


def _labels(experiment: GrowthBookExperiment, name: str, metrics: Mapping[str, Metric], app_url: str) -> dict[str, str]:
    names = {f"variant.{each.variation_id}": each.name for each in experiment.variations}
    names |= {f"metric.{each.id}": each.name for each in metrics.values()}
    labels = {
        "name": name,
        "owner": experiment.owner_email or experiment.owner,
        "project": experiment.project,
        **dict(islice(names.items(), _MOST_NAMES)),
    }
    link = app_url + path_of("experiment", experiment.id)
    return {key: value[:_LONGEST_LABEL] for key, value in labels.items() if value} | {"link": link}


def plan_of(
    experiment: GrowthBookExperiment, phase: int, name: str, metrics: MetricDefinitions, app_url: str
) -> Design:
    goals = metrics.of(experiment.settings.goals)
    # Harm to one goal already holds back a win on another.
    guardrails = {key: each for key, each in metrics.of(experiment.settings.guardrails).items() if key not in goals}
    weights = _weights(experiment, phase)
    control, *variants = weights
    return Design(
        labels=_labels(experiment, name, goals | guardrails, app_url=app_url),
        goals={key: each.direction for key, each in goals.items()},
        guardrails={key: each.direction for key, each in guardrails.items()} or None,
        variants=tuple(variants),
        control=control,
        traffic=weights,
    )
