"""What the dashboard knows: an in-memory database, filled from records in whatever order the topics give them."""

import json
import sqlite3
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, Final

from msgspec import structs

from processor.dashboard.explanation import explain
from processor.engine.records import Decision, LevelAssigned, Notice, Record

CHART_POINTS: Final = 300
NOTICES_KEPT: Final = 1000
Page = dict[str, Any]
Point = tuple[int, int | None, float | None, float | None, int | None]

_SCHEMA: Final = """
CREATE TABLE experiments (
    stream TEXT, "index" INTEGER, experiment_id TEXT, status TEXT, level REAL, alpha REAL, labels TEXT,
    started_at INTEGER, finished_at INTEGER, p_value REAL, threshold REAL, e_value REAL, effect REAL, reason TEXT,
    interval_low REAL, interval_high REAL, winner TEXT, backfill INTEGER DEFAULT 0, searched TEXT,
    PRIMARY KEY (stream, "index")
) WITHOUT ROWID;
CREATE INDEX by_status ON experiments (stream, status, "index");
"""
_LEVEL: Final = """
INSERT INTO experiments (stream, "index", experiment_id, searched, level, alpha, labels, started_at, backfill, status)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, 'running')
ON CONFLICT DO UPDATE SET started_at = excluded.started_at, labels = excluded.labels, alpha = excluded.alpha
"""
_DECIDED: Final = [
    "level",
    "alpha",
    "labels",
    "finished_at",
    "status",
    "p_value",
    "threshold",
    "e_value",
    "effect",
    "reason",
    "interval_low",
    "interval_high",
    "winner",
    "backfill",
]
_DECISION: Final = f"""
INSERT INTO experiments (stream, "index", experiment_id, searched, {", ".join(_DECIDED)}) VALUES ({", ".join("?" * 18)})
ON CONFLICT DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in _DECIDED)}
"""
_PENDING: Final = """
INSERT INTO experiments (stream, "index", experiment_id, searched, status) VALUES (?, ?, ?, ?, 'pending')
ON CONFLICT DO UPDATE SET status = 'pending' WHERE status = 'running'
"""


class Thinned:
    """Evenly spaced points of a series of any length, and always its last."""

    def __init__(self) -> None:
        self._kept: list[Point] = []
        self._last: list[Point] = []
        self._seen, self._stride = 0, 1

    def add(self, point: Point) -> None:
        self._last = [point] if self._seen % self._stride else []
        if not self._last:
            self._kept.append(point)
            if len(self._kept) > CHART_POINTS:
                self._kept, self._stride = self._kept[::2], self._stride * 2
        self._seen += 1

    def points(self) -> list[Point]:
        return self._kept + self._last


@dataclass
class StreamView:
    latest: LevelAssigned | Decision
    tests: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    false_discovery_bound: int | None = None
    levels: Thinned = field(default_factory=Thinned)
    decisions: Thinned = field(default_factory=Thinned)

    def summary(self) -> dict[str, Any]:
        return {
            "stream": self.latest.stream,
            "procedure": self.latest.procedure,
            "alpha": self.latest.alpha,
            "wealth": self.latest.wealth,
            "tests": self.tests,
            "undecided": self.tests - self.outcomes.total(),
            "discoveries": self.outcomes["discovery"],
            "abandoned": self.outcomes["abandoned"],
            "false_discovery_bound": self.false_discovery_bound,
        }


def _page(items: list[Any], offset: int, limit: int) -> Page:
    """`items` has one more than `limit` if there is another page."""
    return {"items": items[:limit], "next_offset": offset + limit if len(items) > limit else None}


class Model:
    """Safe to fill from one thread and read from others."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._database = sqlite3.connect(":memory:", check_same_thread=False)
        self._database.row_factory = sqlite3.Row
        self._database.executescript(_SCHEMA)
        self._streams: dict[str, StreamView] = {}
        self._notices: deque[dict[str, Any]] = deque(maxlen=NOTICES_KEPT)
        self.status: dict[str, Any] = {"caught_up": False, "records": 0, "unreadable": 0, "problem": None}

    def add(self, records: Iterable[Record]) -> None:
        with self._lock, self._database as database:
            for record in records:
                self.status["records"] += 1
                key = (record.stream, record.index, record.experiment_id, (record.experiment_id or "").casefold())
                if isinstance(record, Notice):
                    if record.code == "pending" and record.level is None:  # With a level, it answers an interim look.
                        database.execute(_PENDING, key)
                    if record.code not in ("pending", "accepted"):
                        self._notices.appendleft(
                            structs.asdict(record) | {"input": record.input[:300].decode(errors="replace")}
                        )
                    continue
                view = self._streams.get(record.stream) or self._streams.setdefault(record.stream, StreamView(record))
                view.tests = max(view.tests, record.index)
                view.latest = record if record.seq > view.latest.seq else view.latest
                shared = (
                    *key,
                    record.level,
                    record.alpha,
                    json.dumps(record.labels) if record.labels else None,
                    record.time,
                )
                if isinstance(record, LevelAssigned):
                    view.levels.add((record.seq, record.time, record.wealth, record.level, None))
                    database.execute(_LEVEL, (*shared, record.backfill))
                else:
                    view.decisions.add((record.seq, record.time, record.wealth, record.level, record.discoveries))
                    view.outcomes[record.outcome] += 1
                    view.false_discovery_bound = record.false_discovery_bound
                    result = (
                        record.outcome,
                        record.p_value,
                        record.threshold,
                        record.e_value,
                        record.effect,
                        record.reason,
                    )
                    interval = structs.astuple(record.interval) if record.interval else (None, None)
                    database.execute(_DECISION, (*shared, *result, *interval, record.winner, record.backfill))

    def streams(self, search: str, offset: int, limit: int) -> Page:
        with self._lock:
            names = sorted(name for name in self._streams if search.casefold() in name.casefold())
            return _page([self._streams[name].summary() for name in names[offset : offset + limit + 1]], offset, limit)

    def stream(self, name: str) -> dict[str, Any] | None:
        with self._lock:
            if not (view := self._streams.get(name)):
                return None
            names = ("seq", "time", "wealth", "level", "discoveries")
            series = {"levels": view.levels.points(), "decisions": view.decisions.points()}
            return view.summary() | {
                key: [dict(zip(names, p, strict=True)) for p in points] for key, points in series.items()
            }

    def experiments(self, stream: str | None, status: str | None, search: str, offset: int, limit: int) -> Page:
        """Oldest first. With a search, exact matches come before the rest."""
        filters = {"stream = :stream": stream, "status = :status": status, "instr(searched, :search)": search}
        where = " AND ".join(condition for condition, value in filters.items() if value) or "1"
        query = f"""SELECT * FROM experiments {"INDEXED BY by_status" if stream and status else ""} WHERE {where}
            ORDER BY {"searched != :search," if search else ""} stream, "index" LIMIT :limit OFFSET :offset"""
        values = {"stream": stream, "status": status, "search": search.casefold(), "limit": limit + 1, "offset": offset}
        with self._lock:
            items = [dict(row) for row in self._database.execute(query, values)]
        for item in items:
            del item["searched"]
            item |= {"labels": json.loads(item["labels"] or "{}"), "explanation": explain(item)}
            item["backfill"] = bool(item["backfill"])
        return _page(items, offset, limit)

    def notices(self, stream: str | None, offset: int, limit: int) -> Page:
        """Newest first."""
        with self._lock:
            items = [notice for notice in self._notices if stream in (None, notice["stream"])]
        return _page(items[offset : offset + limit + 1], offset, limit)
