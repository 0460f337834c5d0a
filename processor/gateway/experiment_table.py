"""A row for each experiment, in SQLite. Its level, decision and notices may come in any order."""

import json
import sqlite3
from functools import cache
from typing import Any, Final

from processor.engine.records import Decision, LevelAssigned, Notice, Record

_SCHEMA: Final = """
CREATE TABLE experiments (
    stream TEXT,
    "index" INTEGER,
    experiment_id TEXT,
    status TEXT,
    level REAL,
    alpha REAL,
    labels TEXT,
    started_at INTEGER,
    finished_at INTEGER,
    p_value REAL,
    threshold REAL,
    e_value REAL,
    effect REAL,
    reason TEXT,
    interval_low REAL,
    interval_high REAL,
    winner TEXT,
    backfill INTEGER DEFAULT 0,
    searched TEXT,
    PRIMARY KEY (stream, "index")
) WITHOUT ROWID;
CREATE INDEX by_status ON experiments (stream, status, "index");
"""

Columns = dict[str, Any]


class ExperimentTable:
    """Not thread-safe. Add records inside `with table.database`, which makes them one transaction."""

    def __init__(self) -> None:
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        self.database.row_factory = sqlite3.Row
        self.database.executescript(_SCHEMA)

    def add_level(self, level: LevelAssigned) -> None:
        self._upsert(
            level,
            always={"started_at": level.time, **_design_columns(level)},
            if_new={"level": level.level, "status": "running"},
        )

    def add_decision(self, decision: Decision) -> None:
        columns = {
            **_design_columns(decision),
            "level": decision.level,
            "finished_at": decision.time,
            "status": decision.outcome,
            "p_value": decision.p_value,
            "threshold": decision.threshold,
            "e_value": decision.e_value,
            "effect": decision.effect,
            "reason": decision.reason,
            "interval_low": decision.interval and decision.interval.low,
            "interval_high": decision.interval and decision.interval.high,
            "winner": decision.winner,
        }
        self._upsert(decision, always=columns, if_new={})

    def mark_pending(self, notice: Notice) -> None:
        self._upsert(notice, always={"status": "pending"}, if_new={}, only_where="status = 'running'")

    def _upsert(self, record: Record, always: Columns, if_new: Columns, only_where: str = "1") -> None:
        columns = {
            "stream": record.stream,
            '"index"': record.index,
            "experiment_id": record.experiment_id,
            "searched": (record.experiment_id or "").casefold(),
            **always,
            **if_new,
        }
        self.database.execute(_upsert_statement(tuple(columns), tuple(always), only_where), list(columns.values()))

    def find(self, stream: str | None, status: str | None, search: str, offset: int, limit: int) -> list[Columns]:
        """Oldest first. With a search, exact matches come before the rest."""
        filters = {"stream = :stream": stream, "status = :status": status, "instr(searched, :search)": search}
        where = " AND ".join(condition for condition, value in filters.items() if value) or "1"
        index = "INDEXED BY by_status" if stream and status else ""
        order = 'searched != :search, stream, "index"' if search else 'stream, "index"'
        query = f"SELECT * FROM experiments {index} WHERE {where} ORDER BY {order} LIMIT :limit OFFSET :offset"
        values = {"stream": stream, "status": status, "search": search.casefold(), "limit": limit, "offset": offset}
        return [_as_experiment(row) for row in self.database.execute(query, values)]


@cache
def _upsert_statement(inserted: tuple[str, ...], updated: tuple[str, ...], only_where: str) -> str:
    placeholders = ", ".join("?" * len(inserted))
    updates = ", ".join(f"{name} = excluded.{name}" for name in updated)
    return f"""
        INSERT INTO experiments ({", ".join(inserted)}) VALUES ({placeholders})
        ON CONFLICT DO UPDATE SET {updates} WHERE {only_where}
    """


def _design_columns(record: LevelAssigned | Decision) -> Columns:
    labels = json.dumps(record.labels) if record.labels else None
    return {"alpha": record.alpha, "labels": labels, "backfill": record.backfill}


def _as_experiment(row: sqlite3.Row) -> Columns:
    experiment = dict(row)
    del experiment["searched"]
    experiment["labels"] = json.loads(row["labels"] or "{}")
    experiment["backfill"] = bool(row["backfill"])
    return experiment
