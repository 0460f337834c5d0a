"""Every operation of the API. The router and the OpenAPI document are both made from this list."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Final, NamedTuple

from msgspec import Struct

from processor.engine.events import ABANDONED, CONFIGURED, CORRECTED, FINISHED, OBSERVED, STARTED
from processor.gateway.v1 import experiments, feeds, filters, impact, look_list, sizing, streams, totals
from processor.gateway.v1.bodies import BODY_TYPES
from processor.gateway.v1.calls import Call
from processor.gateway.v1.experiment_view import Experiment
from processor.gateway.v1.writes import write

PREFIX: Final = "/v1"
_STREAM: Final = "/streams/{stream}"
_EXPERIMENT: Final = _STREAM + "/experiments/{id}"


class NoQuery(Struct):
    pass


class Operation(NamedTuple):
    """`handler` gets the body's fields if there is a `body`, and otherwise the `query`."""

    name: str
    method: str
    path: str
    summary: str
    handler: Callable[[Call, Any], Awaitable[object]]
    answer: Any
    query: type[Struct] = NoQuery
    body: Any = None
    example: dict[str, Any] | None = None
    event: str | None = None  # The type of the event that it sends.


def _sending(kind: str, name: str, method: str, path: str, summary: str, example: dict[str, Any]) -> Operation:
    return Operation(
        name=name,
        method=method,
        path=path,
        summary=summary,
        handler=partial(write, kind),
        answer=streams.StreamSummary if kind == CONFIGURED else Experiment,
        body=BODY_TYPES[kind],
        example=example,
        event=kind,
    )


_RESULTS: Final = {
    "results": [
        {"variant": "control", "count": 28_000, "conversions": 2800},
        {"variant": "treatment", "count": 28_000, "conversions": 3080},
    ]
}

OPERATIONS: Final = (
    _sending(
        CONFIGURED,
        name="configure",
        method="PUT",
        path=_STREAM,
        summary="Choose a stream's rule, before its first start",
        example={"procedure": "ledger", "alpha": 0.05},
    ),
    _sending(
        STARTED,
        name="start",
        method="PUT",
        path=_EXPERIMENT,
        summary="Start an experiment before it has any data, and get its level",
        example={"goals": {"purchase": "increase"}},
    ),
    _sending(
        FINISHED,
        name="finish",
        method="POST",
        path=_EXPERIMENT + "/finish",
        summary="Send its results, and get the verdict",
        example=_RESULTS,
    ),
    _sending(
        ABANDONED,
        name="abandon",
        method="POST",
        path=_EXPERIMENT + "/abandon",
        summary="End it without a result",
        example={"reason": "the tracking broke"},
    ),
    _sending(
        OBSERVED,
        name="look",
        method="POST",
        path=_EXPERIMENT + "/looks",
        summary="Send the totals so far of one that was started with `sequential`, and get advice",
        example=_RESULTS,
    ),
    _sending(
        CORRECTED,
        name="correct",
        method="POST",
        path=_EXPERIMENT + "/corrections",
        summary="Withdraw its result, judge it again on the right one, or forget a running test's looks",
        example={"reason": "orders were counted twice"},
    ),
    Operation(
        name="get_experiment",
        method="GET",
        path=_EXPERIMENT,
        summary="One experiment's current state",
        handler=experiments.get_experiment,
        answer=Experiment,
    ),
    Operation(
        name="list_looks",
        method="GET",
        path=_EXPERIMENT + "/looks",
        summary="The looks that were taken of a planned experiment, the first one first",
        handler=look_list.list_looks,
        answer=look_list.LookPage,
        query=look_list.LookQuery,
    ),
    Operation(
        name="list_experiments",
        method="GET",
        path="/experiments",
        summary="Experiments, the latest start first",
        handler=experiments.list_experiments,
        answer=experiments.ExperimentPage,
        query=experiments.ExperimentQuery,
    ),
    Operation(
        name="get_totals",
        method="GET",
        path="/totals",
        summary="How many experiments stand each way, and about how many wins are false",
        handler=totals.get_totals,
        answer=totals.ProgrammeTotals,
        query=filters.ExperimentFilters,
    ),
    Operation(
        name="get_impact",
        method="GET",
        path="/impact",
        summary="What the wins add up to on each metric, and what stopping has saved",
        handler=impact.get_impact,
        answer=impact.Impact,
        query=impact.ImpactQuery,
    ),
    Operation(
        name="get_stream",
        method="GET",
        path=_STREAM,
        summary="One stream's settings and totals",
        handler=streams.get_stream,
        answer=streams.StreamSummary,
    ),
    Operation(
        name="list_streams",
        method="GET",
        path="/streams",
        summary="Streams, by name",
        handler=streams.list_streams,
        answer=streams.StreamPage,
        query=streams.StreamQuery,
    ),
    Operation(
        name="list_decisions",
        method="GET",
        path="/decisions",
        summary="Each decision once, in each stream's order",
        handler=feeds.list_decisions,
        answer=feeds.DecisionPage,
        query=feeds.FeedQuery,
    ),
    Operation(
        name="list_updates",
        method="GET",
        path="/updates",
        summary="Each look at a planned experiment, and each correction, once and in each stream's order",
        handler=feeds.list_updates,
        answer=feeds.UpdatePage,
        query=feeds.FeedQuery,
    ),
    Operation(
        name="sample_size",
        method="POST",
        path="/sample-size",
        summary="The users that each arm needs. It spends nothing",
        handler=sizing.find_sample_size,
        answer=sizing.SampleSize,
        body=sizing.SampleSizeQuestion,
        example={"level": 0.00134, "baseline_rate": 0.1, "effect": 0.01},
    ),
    Operation(
        name="get_status",
        method="GET",
        path="/status",
        summary="Whether Kafka answers, and how far behind the gateway and the workers are",
        handler=streams.get_status,
        answer=streams.Status,
    ),
)
