"""What the dashboard's page asks for: charts, experiments from the oldest on, and notices."""

from typing import Any, Final

from processor.api.standing import Standing
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.gateway.model.database import choose
from processor.gateway.model.experiments import load
from processor.gateway.model.packing import unpack_decision, unpack_level, unpack_notice
from processor.gateway.model.read_model import NOTICES_KEPT, ReadModel
from processor.gateway.model.search import few_candidates, folded
from processor.gateway.model.streams import StreamTotals
from processor.gateway.scope import Scope

CHART_POINTS: Final = 300
_STATUSES: Final = {"running": "outcome = 'pending' AND NOT waits", "pending": "outcome = 'pending' AND waits"}


def _spaced(count: int) -> str:
    """As a list in SQL: evenly spaced numbers from 1, and always the last."""
    stride = 1
    while count > stride * CHART_POINTS:
        stride *= 2
    return f"({', '.join(map(str, {*range(1, count + 1, stride), count}))})"


def charts(model: ReadModel, stream: StreamTotals) -> tuple[list[LevelAssigned], list[Decision]]:
    levels = f"SELECT level FROM experiments WHERE stream = ? AND number IN {_spaced(stream.tests)} ORDER BY number"
    decisions = (
        f"SELECT packed FROM decisions WHERE stream = ? AND ordinal IN {_spaced(stream.decided)} ORDER BY ordinal"
    )
    with model.database.reading() as sql:
        return (
            [unpack_level(packed) for (packed,) in sql.execute(levels, (stream.name,)) if packed],
            [unpack_decision(packed) for (packed,) in sql.execute(decisions, (stream.name,))],
        )


def oldest(
    model: ReadModel, streams: list[StreamTotals], status: str | None, text: str, offset: int, limit: int
) -> list[Standing]:
    """By stream, and then by start. With a text, the ids that hold it, and exact matches first."""
    values: dict[str, Any] = {"status": status, "text": folded(text), "offset": offset, "limit": limit}
    conditions = ["stream IN chosen", "number IS NOT NULL"]
    source = "INDEXED BY by_number"
    order = "stream, number"
    with model.database.reading() as sql:
        choose(sql, (each.name for each in streams))
        if status:
            conditions.append(_STATUSES.get(status, "outcome = :status"))
            source = source if status == "no-discovery" else "INDEXED BY by_outcome"
        if text:
            conditions.append("instr(searched, :text) AND instr(substr(searched, 1, id_length), :text)")
            order = f"id_length != length(:text), {order}"
            if model.database.has_search and (ids := few_candidates(sql, values["text"])):
                conditions.append(f"id IN {ids}")
                source = "NOT INDEXED"
        where = " AND ".join(conditions)
        query = f"SELECT id FROM experiments {source} WHERE {where} ORDER BY {order} LIMIT :limit OFFSET :offset"
        return load(sql, [row for (row,) in sql.execute(query, values)])


def notices(model: ReadModel, scope: Scope, stream: str | None, offset: int, limit: int) -> list[Notice]:
    """From the latest thousand, newest first."""
    with model.database.reading() as sql:
        source = "notices"
        if stream is not None or not scope.is_whole:
            names = sql.execute("SELECT DISTINCT stream FROM notices") if stream is None else [(stream,)]
            choose(sql, [name for (name,) in names if name and scope.sees(name)])
            source += " WHERE stream IN chosen"
        query = f"SELECT packed FROM notices WHERE id IN (SELECT id FROM {source} ORDER BY id DESC LIMIT ? OFFSET ?)"
        rows = sql.execute(f"{query} ORDER BY id DESC", (max(0, min(limit, NOTICES_KEPT - offset)), offset))
        return [unpack_notice(packed) for (packed,) in rows]
