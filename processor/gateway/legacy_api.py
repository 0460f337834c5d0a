"""The JSON API under /api, which is older than /v1."""

from operator import attrgetter
from typing import Any, Final

from aiohttp import web
from msgspec import structs

from processor.engine.records import Decision, LevelAssigned, Notice
from processor.gateway.backend import Backend
from processor.gateway.limits import MAX_PAGE
from processor.gateway.middleware import CALLER, reply
from processor.gateway.model import overview
from processor.gateway.model.notice_queries import input_shown, latest_notices
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.stream_patterns import StreamPatterns
from processor.gateway.v1.experiment_view import describe
from processor.gateway.v1.record_views import PLACE_IN_THE_LOG
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.rule import ABANDONED, DISCOVERY

DEFAULT_PAGE: Final = 50
_AS_THEY_ARE: Final = (
    *("stream", "index", "experiment_id", "level", "alpha", "labels", "p_value", "threshold", "e_value", "effect"),
    *("reason", "winner", "backfill", "explanation"),
)


def _paging(request: web.Request) -> tuple[int, int]:
    offset = request.query.get("offset", "0")
    limit = request.query.get("limit", str(DEFAULT_PAGE))
    if not all(value.isdecimal() and len(value) < 12 for value in (offset, limit)) or not 1 <= int(limit) <= MAX_PAGE:
        raise Problem("malformed", f"offset must be a whole number, and limit one from 1 to {MAX_PAGE}")
    return int(offset), int(limit)


def _page(items: list[Any], offset: int, limit: int) -> web.Response:
    """`items` has one more than `limit` if there is another page."""
    return reply({"items": items[:limit], "next_offset": offset + limit if len(items) > limit else None})


def _summary(stream: StreamTotals) -> dict[str, Any]:
    return {
        "stream": stream.name,
        "procedure": stream.procedure,
        "alpha": stream.alpha,
        "wealth": stream.wealth,
        "tests": stream.tests,
        "undecided": stream.tests - stream.decided,
        "discoveries": stream.count(DISCOVERY),
        "abandoned": stream.count(ABANDONED),
        "false_discovery_bound": stream.false_discovery_bound,
    }


def _point(record: LevelAssigned | Decision) -> dict[str, Any]:
    return {name: getattr(record, name, None) for name in ("seq", "time", "wealth", "level", "discoveries")}


def _row(state: ExperimentState) -> dict[str, Any]:
    experiment = describe(state, with_offsets=False)
    return {name: getattr(experiment, name) for name in _AS_THEY_ARE} | {
        "status": "running" if experiment.status == "running" else experiment.outcome,
        "started_at": state.level and state.level.time,
        "finished_at": experiment.time,
        "interval_low": experiment.interval and experiment.interval.low,
        "interval_high": experiment.interval and experiment.interval.high,
    }


class LegacyApi:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._model = backend.model

    def add_to(self, router: web.UrlDispatcher) -> None:
        for handler in (self.status, self.streams, self.stream, self.experiments, self.notices):
            router.add_get(f"/api/{handler.__name__}", handler, name=f"api-{handler.__name__}")

    def _started(self, request: web.Request, name: str | None = None) -> list[StreamTotals]:
        streams = self._backend.streams_in(request[CALLER].rights.read)
        return [each for each in streams if each.tests and name in (None, each.name)]

    async def status(self, request: web.Request) -> web.Response:
        backend = self._backend
        progress = self._model.progress
        status = {"caught_up": backend.has_caught_up, "problem": backend.trouble}
        if request[CALLER].rights.read.is_whole:
            problem = backend.follower.problem or backend.trouble
            return reply(status | {"records": progress.records, "unreadable": progress.unreadable, "problem": problem})
        return reply(status | {"records": sum(each.seq for each in self._started(request)), "unreadable": 0})

    async def streams(self, request: web.Request) -> web.Response:
        offset, limit = _paging(request)
        text = request.query.get("q", "").casefold()
        found = sorted(
            (each for each in self._started(request) if text in each.name.casefold()), key=attrgetter("name")
        )
        return _page(list(map(_summary, found[offset : offset + limit + 1])), offset, limit)

    async def stream(self, request: web.Request) -> web.Response:
        found = self._started(request, name=request.query.get("stream", ""))
        if not found:
            raise Problem("not-found", "there is no such stream")
        levels, decisions = await self._backend.query(lambda: overview.charts(self._model, found[0]))
        return reply(
            _summary(found[0]) | {"levels": list(map(_point, levels)), "decisions": list(map(_point, decisions))}
        )

    async def experiments(self, request: web.Request) -> web.Response:
        offset, limit = _paging(request)
        query = request.query
        streams = self._started(request, name=query.get("stream") or None)
        chosen: dict[str, Any] = {"status": query.get("status"), "text": query.get("q", "")}
        found, has_more = await self._backend.query(
            lambda: overview.oldest(self._model, streams, **chosen, offset=offset, limit=limit)
        )
        return reply({"items": list(map(_row, found)), "next_offset": offset + len(found) if has_more else None})

    async def notices(self, request: web.Request) -> web.Response:
        offset, limit = _paging(request)
        scope: StreamPatterns = request[CALLER].rights.read
        stream = request.query.get("stream")
        found = await self._backend.query(
            lambda: latest_notices(self._model.database, scope, stream, offset=offset, limit=limit + 1)
        )
        hidden = {} if scope.is_whole else dict.fromkeys(PLACE_IN_THE_LOG)
        items = [
            structs.asdict(notice) | {"input": input_shown(notice)} | hidden
            for entry in found
            if isinstance(notice := entry.record, Notice)
        ]
        return _page(items, offset, limit)
