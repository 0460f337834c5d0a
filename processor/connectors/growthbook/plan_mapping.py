"""One phase's plan."""

from collections.abc import Mapping
from itertools import islice
from typing import Final

from processor.connectors.growthbook import edits, tags
from processor.connectors.growthbook.api_types import GrowthBookExperiment
from processor.connectors.growthbook.metric_definitions import Metric, MetricDefinitions
from processor.connectors.platform import Listed, Undecided
from processor.procedures.inputs import Design

_MOST_NAMES: Final = 56  # An event has at most 64 labels.
_LONGEST_LABEL: Final = 200


def _names(
    experiment: GrowthBookExperiment, title: str, metrics: Mapping[str, Metric], with_owner: bool
) -> dict[str, str]:
    names = {f"variant.{each.variation_id}": each.name for each in experiment.variations}
    names |= {f"metric.{each.id}": each.name for each in metrics.values()}
    labels = {
        "name": title,
        "owner": (experiment.owner_email or experiment.owner) if with_owner else None,
        "project": experiment.project,
        **dict(islice(names.items(), _MOST_NAMES)),
    }
    return {key: value[:_LONGEST_LABEL] for key, value in labels.items() if value}


def plan_of(
    experiment: GrowthBookExperiment, phase: int, listed: Listed, metrics: MetricDefinitions, with_owner: bool
) -> Design:
    goals = metrics.of(experiment.settings.goals)
    if not goals:
        raise Undecided("each of its goal metrics has been deleted", "add one before you look at its results")
    # Harm to one goal already holds back a win on another.
    guardrails = {key: each for key, each in metrics.of(experiment.settings.guardrails).items() if key not in goals}
    plan_tags = experiment.tags if listed.state == "running" else []
    tags.check_plan_tags(plan_tags)
    weights = experiment.weights(phase)
    control, *variants = weights
    planned = goals | guardrails
    return Design(
        labels=_names(experiment, listed.name, planned, with_owner) | edits.labels_for(experiment, phase, planned),
        goals={key: each.direction for key, each in goals.items()},
        guardrails={key: each.direction for key, each in guardrails.items()} or None,
        margins=tags.margins_in(plan_tags, guardrails) or None,
        variants=tuple(variants),
        control=control,
        traffic=weights,
    )
