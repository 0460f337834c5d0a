"""What the pages know, in memory. It is filled from records in whatever order the topics give them."""

from collections import deque
from collections.abc import Iterable
from threading import Lock
from typing import Any, Final

from msgspec import structs

from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.gateway.experiment_table import ExperimentTable
from processor.gateway.explanation import explain
from processor.gateway.stream_view import StreamView

NOTICES_KEPT: Final = 1000
_INPUT_SHOWN_BYTES: Final = 300

Page = dict[str, Any]


def _page(items: list[Any], offset: int, limit: int) -> Page:
    """`items` has one more than `limit` if there is another page."""
    return {"items": items[:limit], "next_offset": offset + limit if len(items) > limit else None}


class ReadModel:
    """Safe to fill from one thread and read from others."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._experiments = ExperimentTable()
        self._streams: dict[str, StreamView] = {}
        self._notices: deque[dict[str, Any]] = deque(maxlen=NOTICES_KEPT)
        self.status: dict[str, Any] = {"caught_up": False, "records": 0, "unreadable": 0, "problem": None}

    def add(self, records: Iterable[Record]) -> None:
        with self._lock, self._experiments.database:
            for record in records:
                self.status["records"] += 1
                if isinstance(record, Notice):
                    self._add_notice(record)
                else:
                    self._add_to_stream(record)

    def _add_notice(self, notice: Notice) -> None:
        if notice.code == "pending" and notice.level is None:  # With a level, it answers an interim look.
            self._experiments.mark_pending(notice)
        if notice.code not in ("pending", "accepted"):
            excerpt = notice.input[:_INPUT_SHOWN_BYTES].decode(errors="replace")
            self._notices.appendleft(structs.asdict(notice) | {"input": excerpt})

    def _add_to_stream(self, record: LevelAssigned | Decision) -> None:
        if record.stream not in self._streams:
            self._streams[record.stream] = StreamView(latest=record)
        self._streams[record.stream].add(record)
        if isinstance(record, LevelAssigned):
            self._experiments.add_level(record)
        else:
            self._experiments.add_decision(record)

    def streams(self, search: str, offset: int, limit: int) -> Page:
        with self._lock:
            names = sorted(name for name in self._streams if search.casefold() in name.casefold())
            summaries = [self._streams[name].summary() for name in names[offset : offset + limit + 1]]
        return _page(summaries, offset, limit)

    def stream(self, name: str) -> dict[str, Any] | None:
        with self._lock:
            view = self._streams.get(name)
            return view.with_charts() if view else None

    def experiments(self, stream: str | None, status: str | None, search: str, offset: int, limit: int) -> Page:
        with self._lock:
            items = self._experiments.find(stream=stream, status=status, search=search, offset=offset, limit=limit + 1)
        return _page([item | {"explanation": explain(item)} for item in items], offset, limit)

    def notices(self, stream: str | None, offset: int, limit: int) -> Page:
        """Newest first."""
        with self._lock:
            items = [notice for notice in self._notices if stream in (None, notice["stream"])]
        return _page(items[offset : offset + limit + 1], offset, limit)
