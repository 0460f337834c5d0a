"""A stream's charts, and its experiments from the oldest on."""

import sqlite3
from typing import Any, Final, TypeVar

from msgspec import structs

from processor.engine.records import Decision, LevelAssigned
from processor.gateway.model.database import choose
from processor.gateway.model.deferred_indexes import are_deferred
from processor.gateway.model.packing import unpack_decision, unpack_level
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.search import few_candidates, folded
from processor.gateway.model.spacing import spaced
from processor.gateway.model.states import load
from processor.gateway.model.stream_totals import StreamTotals
from processor.outcomes.experiment_state import ExperimentState

Charted = TypeVar("Charted", LevelAssigned, Decision)
_STATUSES: Final = {"running": "outcome = 'pending' AND NOT waits", "pending": "outcome = 'pending' AND waits"}


def _spaced(count: int) -> str:
    return f"({', '.join(map(str, spaced(count)))})"


def _bare(record: Charted) -> Charted:
    """Hundreds are held at once, and a chart needs no labels."""
    return structs.replace(record, labels={})


def charts(model: ReadModel, stream: StreamTotals) -> tuple[list[LevelAssigned], list[Decision]]:
    levels = f"SELECT level FROM experiments WHERE stream = ? AND number IN {_spaced(stream.tests)} ORDER BY number"
    decisions = (
        f"SELECT packed FROM decisions WHERE stream = ? AND ordinal IN {_spaced(stream.decided)} ORDER BY ordinal"
    )
    with model.database.reading() as sql:
        return (
            [_bare(unpack_level(packed)) for (packed,) in sql.execute(levels, (stream.name,)) if packed],
            [_bare(unpack_decision(packed)) for (packed,) in sql.execute(decisions, (stream.name,))],
        )


def level_of_test(sql: sqlite3.Connection, stream: str, number: int) -> float | None:
    """That of its start. A rule that has none by then gives one with the decision."""
    query = """
        SELECT level, packed FROM experiments e INDEXED BY by_number
        LEFT JOIN decisions d ON d.partition = decision_partition AND d.offset = decision_offset
        WHERE e.stream = ? AND number = ?
    """
    for start, decision in sql.execute(query, (stream, number)).fetchall():
        at_start = unpack_level(start).level if start else None
        return unpack_decision(decision).level if at_start is None and decision else at_start
    return None


def oldest(
    model: ReadModel, streams: list[StreamTotals], status: str | None, text: str, offset: int, limit: int
) -> tuple[list[ExperimentState], bool]:
    """By stream and start, and whether there are more. With a text, the ids that hold it, and exact matches first."""
    values: dict[str, Any] = {"status": status, "text": folded(text), "offset": offset, "limit": limit + 1}
    conditions = ["stream IN chosen", "number IS NOT NULL"]
    source = "INDEXED BY by_number"
    order = "stream, number"
    with model.database.reading() as sql:
        choose(sql, (each.name for each in streams))
        if status:
            conditions.append(_STATUSES.get(status, "outcome = :status"))
            source = source if status == "no-discovery" else "INDEXED BY by_outcome"
        has_indexes = not are_deferred(sql)  # This route answers during a first fill too.
        if text:
            conditions.append("instr(searched, :text) AND instr(substr(searched, 1, id_length), :text)")
            order = f"id_length != length(:text), {order}"
            if model.database.has_search and has_indexes and (few := few_candidates(sql, values["text"])):
                conditions.append(f"id IN {few}")
                source = "NOT INDEXED"
        source = source if has_indexes else ""
        where = " AND ".join(conditions)
        query = f"SELECT id FROM experiments {source} WHERE {where} ORDER BY {order} LIMIT :limit OFFSET :offset"
        ids = [row for (row,) in sql.execute(query, values)]
        states = load(sql, ids[:limit], with_plans=True)
    return states, len(ids) > len(states)
