"""How the programme is doing: all streams, and one."""

from collections.abc import Callable, Sequence
from math import log
from typing import Any, Final, Literal, NamedTuple

from msgspec import Struct

from processor.gateway.model.attention_queries import count_running
from processor.gateway.model.experiment_queries import Selection, newest
from processor.gateway.model.overview import charts
from processor.gateway.model.spacing import spaced
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.pages.attention import topics_of
from processor.gateway.pages.base import Page, query_of
from processor.gateway.pages.provenance import has_no_control, promise_of, replay_command
from processor.gateway.v1.calls import Call
from processor.gateway.v1.streams import known_stream
from processor.procedures.rule import DISCOVERY

MOST_STREAMS_SHOWN: Final = 1000
_LATEST_SHOWN: Final = 10
_STEADY_WITHIN: Final = 1.25
_FEWEST_FOR_A_TREND: Final = 8
_SPARK_WIDTH: Final = 64
_SPARK_HEIGHT: Final = 18


class StreamOverview(NamedTuple):
    stream: StreamTotals
    running: int

    @property
    def unplanned(self) -> int:
        """The discoveries that name no winner, and so may be losses."""
        return self.stream.count(DISCOVERY) - self.stream.wins - self.stream.safe_to_ship

    @property
    def win_rate(self) -> float | None:
        return win_rate([self])

    @property
    def trend(self) -> str | None:
        """The latest level against that of a quarter of the stream's tests ago."""
        stream = self.stream
        earlier = [index for index in stream.levels if 4 * index <= 3 * stream.latest_level_index]
        if stream.latest_level is None or stream.tests < _FEWEST_FOR_A_TREND or not earlier:
            return None
        then = stream.levels[max(earlier)]
        if stream.latest_level > _STEADY_WITHIN * then:
            return "rising"
        return "falling" if _STEADY_WITHIN * stream.latest_level < then else "steady"

    @property
    def sparkline(self) -> str:
        """The points of a line of its levels, on a log scale that spans at least a factor of four."""
        stream = self.stream
        levels = stream.levels | {stream.latest_level_index: stream.latest_level or 0}
        logs = {index: log(level) for index, level in sorted(levels.items()) if level > 0}
        if len(logs) < 2:
            return ""
        middle = (max(logs.values()) + min(logs.values())) / 2
        height = max(2 * (max(logs.values()) - middle), log(4))
        return " ".join(
            f"{_SPARK_WIDTH * index // stream.tests},{round(_SPARK_HEIGHT * (0.5 - (value - middle) / height))}"
            for index, value in logs.items()
        )


def win_rate(overviews: Sequence[StreamOverview]) -> float | None:
    """Over the streams in which a win can be told from a loss. A do-no-harm test does not try to win."""
    counted = [each.stream for each in overviews if each.stream.wins or not each.unplanned]
    ended = sum(each.decided for each in counted if not each.do_no_harm)
    return sum(each.wins for each in counted) / ended if ended else None


_ORDERS: Final[dict[str, Callable[[StreamOverview], Any]]] = {
    "name": lambda each: each.stream.name.casefold(),
    "running": lambda each: -each.running,
    "wins": lambda each: -each.stream.wins,
    "safe": lambda each: -each.stream.safe_to_ship,
    "unplanned": lambda each: -each.unplanned,
    "win-rate": lambda each: -(each.win_rate or 0),
    "level": lambda each: 1 if each.stream.latest_level is None else each.stream.latest_level,
    "near-misses": lambda each: -each.stream.near_misses,
}


class StreamsQuery(Struct):
    q: str = ""
    order: Literal["name", "running", "wins", "safe", "unplanned", "win-rate", "level", "near-misses"] = "name"


class StreamAddress(Struct):
    stream: str = ""


def _summaries(call: Call, streams: list[StreamTotals]) -> list[StreamOverview]:
    with call.backend.model.database.reading() as sql:
        return [StreamOverview(stream=each, running=count_running(sql, each.name)) for each in streams]


def programme_page(call: Call) -> Page:
    query = query_of(call.request, StreamsQuery)
    streams = sorted(call.backend.streams_in(call.rights.read), key=lambda each: each.name)
    topics = topics_of(call)
    if not streams:
        options = call.backend.options
        can_write = {"writes": options.writes, "needs_token": options.tokens is not None}
        return Page("empty", {"topics": topics, "origin": f"{call.request.scheme}://{call.request.host}", **can_write})
    summaries = _summaries(call, streams)
    text = query.q.strip().casefold()
    found = sorted((each for each in summaries if text in each.stream.name.casefold()), key=_ORDERS[query.order])
    values = {
        "query": query,
        "topics": topics,
        "summaries": found[:MOST_STREAMS_SHOWN],
        "found": len(found),
        "streams": len(streams),
        "running": sum(each.running for each in summaries),
        "wins": sum(each.wins for each in streams),
        "unplanned": sum(each.unplanned for each in summaries),
        "win_rate": win_rate(summaries),
        "ended": sum(each.decided for each in streams if not each.do_no_harm),
        "has_do_no_harm": any(each.do_no_harm for each in streams),
        "safe": sum(each.safe_to_ship for each in streams),
        "ended_do_no_harm": sum(each.decided for each in streams if each.do_no_harm),
        "near_misses": sum(each.near_misses for each in streams),
        "corrected": sum(each.corrected for each in streams),
        "wins_by_correction": sum(each.wins_by_correction for each in streams),
        "uncontrolled_wins": sum(each.wins for each in streams if has_no_control(each)),
    }
    return Page("programme", values)


def _line(axis: str, across: str, points: Sequence[tuple[int, float]], is_logarithmic: bool = False) -> dict[str, Any]:
    return {"kind": "line", "axis": axis, "across": across, "points": points, "isLogarithmic": is_logarithmic}


def stream_page(call: Call) -> Page:
    stream = known_stream(call, query_of(call.request, StreamAddress).stream)
    model = call.backend.model
    starts, decisions = charts(model, stream)
    levels = [(each.index, each.level) for each in starts if each.level]
    levels = levels or sorted((each.index, each.level) for each in decisions if each.level)
    discoveries = [(ended, each.discoveries) for ended, each in zip(spaced(stream.decided), decisions, strict=False)]
    values = {
        "stream": stream,
        "summary": _summaries(call, [stream])[0],
        "topics": topics_of(call, only_stream=stream.name),
        "levels": _line("Level", across="Tests started", points=levels, is_logarithmic=True),
        "discoveries": _line("Discoveries so far", across="Tests ended", points=discoveries),
        "states": newest(model, Selection(streams=[stream]), None, limit=_LATEST_SHOWN).states,
        "promise": promise_of(stream),
        "replay": replay_command(call.backend.connection, stream.name),
    }
    return Page("stream", values)
