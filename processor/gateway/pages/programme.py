"""How the programme is doing: all streams, and one. With a label, they count one team's tests."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Final, Literal

from msgspec import Meta, Struct

from processor.gateway.model.experiment_counts import ExperimentCounts
from processor.gateway.model.experiment_queries import newest
from processor.gateway.model.overview import charts
from processor.gateway.model.spacing import spaced
from processor.gateway.pages.attention import topics_of
from processor.gateway.pages.base import Page, query_of
from processor.gateway.pages.filter_form import read_filters
from processor.gateway.pages.provenance import promise_of, replay_command
from processor.gateway.pages.trend import trend_of
from processor.gateway.v1.calls import Call
from processor.gateway.v1.streams import known_stream
from processor.gateway.v1.totals import CountedStream, counted_streams, has_no_control, totals_of

STREAMS_ON_A_PAGE: Final = 200
_LATEST_SHOWN: Final = 10

_ORDERS: Final[dict[str, Callable[[CountedStream], Any]]] = {
    "name": lambda each: each.stream.name.casefold(),
    "running": lambda each: -each.counts.running,
    "waiting": lambda each: -each.counts.waiting,
    "wins": lambda each: -each.wins,
    "safe": lambda each: -each.safe_to_ship,
    "unplanned": lambda each: -each.unplanned,
    "win-rate": lambda each: -(each.win_rate or 0),
    "level": lambda each: 1 if each.stream.latest_level is None else each.stream.latest_level,
    "near-misses": lambda each: -each.counts.near_misses,
}


class StreamsQuery(Struct):
    q: str = ""
    order: Literal["name", "running", "waiting", "wins", "safe", "unplanned", "win-rate", "level", "near-misses"] = (
        "name"
    )
    offset: Annotated[int, Meta(ge=0)] = 0


def programme_page(call: Call) -> Page:
    query = query_of(call.request, StreamsQuery)
    form = read_filters(call, "label", "value")
    if not form.stream_names:
        return Page("empty", {"topics": topics_of(call, form.filters, streams_of_the_label=())})
    if form.errors:
        return Page("programme", {"form": form, "query": query})
    streams = counted_streams(call, form.selection)
    text = query.q.strip().casefold()
    found = sorted((each for each in streams if text in each.stream.name.casefold()), key=_ORDERS[query.order])
    shown = found[query.offset :][:STREAMS_ON_A_PAGE]
    with call.backend.model.database.reading() as sql:
        trends = [trend_of(sql, each.stream) for each in shown]
    values = {
        "form": form,
        "query": query,
        "topics": topics_of(call, form.filters, streams_of_the_label={each.stream.name for each in streams}),
        "totals": totals_of(streams, form.selection),
        "streams": streams,
        "has_do_no_harm": any(each.stream.do_no_harm for each in streams),
        "wins_by_target": _wins_by_target(streams),
        "rows": list(zip(shown, trends, strict=True)),
        "found": len(found),
        "on_a_page": STREAMS_ON_A_PAGE,
    }
    return Page("programme", values)


def _wins_by_target(streams: Sequence[CountedStream]) -> list[tuple[float | None, int]]:
    """By α, the least first, and then with None for those under no guarantee."""
    wins: Counter[float | None] = Counter()
    for each in (each for each in streams if each.wins):
        wins[None if has_no_control(each.stream) else each.stream.alpha] += each.wins
    return sorted(wins.items(), key=lambda each: each[0] or 2)


def _line(axis: str, across: str, points: Sequence[tuple[int, float]], is_logarithmic: bool = False) -> dict[str, Any]:
    return {"kind": "line", "axis": axis, "across": across, "points": points, "isLogarithmic": is_logarithmic}


def stream_page(call: Call) -> Page:
    form = read_filters(call, "stream", "label", "value")
    stream = known_stream(call, form.filters.stream)
    if form.errors:
        return Page("stream", {"form": form, "stream": stream})
    model = call.backend.model
    starts, decisions = charts(model, stream)
    levels = [(each.index, each.level) for each in starts if each.level]
    levels = levels or sorted((each.index, each.level) for each in decisions if each.level)
    discoveries = [(ended, each.discoveries) for ended, each in zip(spaced(stream.decided), decisions, strict=False)]
    counted = counted_streams(call, form.selection) or [CountedStream(stream, ExperimentCounts())]
    with model.database.reading() as sql:
        trend = trend_of(sql, stream)
    values = {
        "form": form,
        "stream": stream,
        "totals": totals_of(counted, form.selection),
        "trend": trend,
        "topics": topics_of(call, form.filters, streams_of_the_label=[stream.name]),
        "levels": _line("Level", across="Tests started", points=levels, is_logarithmic=True),
        "discoveries": _line("Discoveries so far", across="Tests ended", points=discoveries),
        "states": newest(model, form.selection, None, limit=_LATEST_SHOWN).states,
        "promise": promise_of(stream),
        "replay": replay_command(call.backend.connection, stream.name),
    }
    return Page("stream", values)
