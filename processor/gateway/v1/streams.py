"""Streams' summaries, and how fresh they are."""

from operator import attrgetter
from typing import Annotated, Any

from msgspec import Meta, Struct

from processor.common.text import quoted
from processor.gateway.lag_monitor import Lag
from processor.gateway.limits import MAX_PAGE
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import cursor_for, place_in
from processor.outcomes.experiment_state import PENDING
from processor.procedures.rule import ABANDONED, DISCOVERY

Limit = Annotated[int, Meta(ge=1, le=MAX_PAGE, description="The most items in the answer.")]
Cursor = Annotated[str, Meta(description="The next_cursor of the previous answer.")]


class StreamSummary(Struct):
    """A stream's settings and totals."""

    stream: str
    procedure: str | None
    alpha: float | None
    params: dict[str, Any] | None
    latest_level: Annotated[float | None, Meta(description="That of the latest test. The next will be near it.")]
    wealth: float | None
    tests: int
    undecided: int
    discoveries: int
    abandoned: int
    false_discovery_bound: int | None
    wins: Annotated[int, Meta(description="The discoveries that name a winner which helps.")]
    do_no_harm: Annotated[bool, Meta(description="Whether it holds do-no-harm tests. Its first start fixes that.")]
    safe_to_ship: Annotated[int, Meta(description="The discoveries of do-no-harm tests, which are no wins.")]
    corrected: Annotated[int, Meta(description="The experiments that have a correction. The other counts follow it.")]
    wins_by_correction: Annotated[int, Meta(description="The corrections that made a discovery, or changed a winner.")]
    waiting: Annotated[int, Meta(description="Those of `undecided` whose verdicts wait for other tests.")]
    retests: Annotated[int, Meta(description="Those of `tests` that the stream itself ran again.")]


class StreamPage(Struct):
    items: list[StreamSummary]
    next_cursor: str | None


class StreamQuery(Struct):
    q: Annotated[str, Meta(description="A part of the name, in any case.")] = ""
    cursor: Cursor = ""
    limit: Limit = MAX_PAGE


class Behind(Struct):
    """`offsets` is null for a token that may not see every stream."""

    seconds: float
    offsets: int | None


class Status(Struct):
    """Whether the answers are up to date."""

    kafka_answers: bool
    caught_up: Annotated[bool, Meta(description="Whether it has read the topics to their end since it started.")]
    problem: str | None
    gateway: Behind
    workers: Annotated[Behind | None, Meta(description="Null where the gateway cannot tell.")]
    why_no_advice: Annotated[str | None, Meta(description="Set if it cannot show looks, advice or corrections.")]
    worker_runs: Annotated[bool | None, Meta(description="Null if the workers' group cannot be seen.")]


def summary(totals: StreamTotals) -> StreamSummary:
    return StreamSummary(
        stream=totals.name,
        procedure=totals.procedure,
        alpha=totals.alpha,
        params=totals.params,
        latest_level=totals.latest_level,
        wealth=totals.wealth,
        tests=totals.tests,
        undecided=totals.count(PENDING),
        discoveries=totals.count(DISCOVERY),
        abandoned=totals.count(ABANDONED),
        false_discovery_bound=totals.false_discovery_bound,
        wins=totals.wins,
        do_no_harm=totals.do_no_harm,
        safe_to_ship=totals.safe_to_ship,
        corrected=totals.corrected,
        wins_by_correction=totals.wins_by_correction,
        waiting=totals.waiting,
        retests=totals.retests,
    )


def known_stream(call: Call, name: str) -> StreamTotals:
    call.check_may_read(name)
    if totals := call.backend.model.streams.get(name):
        return totals
    raise Problem("not-found", f"there is no stream {quoted(name)}; check its spelling, or configure it")


async def get_stream(call: Call, query: object) -> StreamSummary:
    return summary(known_stream(call, call.stream))


async def list_streams(call: Call, query: StreamQuery) -> StreamPage:
    after = place_in(query.cursor, str) if query.cursor else ""
    text = query.q.casefold()
    visible = call.backend.streams_in(call.rights.read)
    found = sorted(
        (each for each in visible if each.name > after and text in each.name.casefold()), key=attrgetter("name")
    )
    page = found[: query.limit]
    next_cursor = cursor_for(page[-1].name) if len(found) > len(page) else None
    return StreamPage(items=list(map(summary, page)), next_cursor=next_cursor)


async def get_status(call: Call, query: object) -> Status:
    backend = call.backend
    monitor = backend.lag
    workers = monitor.workers if monitor.kafka_answers else None

    def behind(lag: Lag[Any]) -> Behind:
        return Behind(seconds=round(lag.seconds, 1), offsets=lag.offsets if call.sees_all else None)

    return Status(
        kafka_answers=monitor.kafka_answers,
        caught_up=backend.has_caught_up,
        problem=backend.trouble,
        gateway=behind(monitor.model),
        workers=behind(workers) if workers else None,
        why_no_advice=backend.why_no_advice,
        worker_runs=backend.workers.any_runs,
    )
