"""An experiment's state, from its row in the model."""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import Any, Final

from processor.gateway.model.packing import one_page_of, unpack_corrections, unpack_decision, unpack_level, unpack_looks
from processor.gateway.model.worker_rows import unpublished_in
from processor.outcomes.experiment_state import ExperimentState

_OF_ITS_RECORDS: Final = """
    SELECT id, e.stream, e.experiment_id, level, d.packed, started, ended, held, waits, mismatch,
        look_refusal, refused_at, looks, corrections, review, {more}
    FROM experiments e {index} LEFT JOIN decisions d ON d.partition = decision_partition AND d.offset = decision_offset
"""
_SELECT: Final = f"""
    {_OF_ITS_RECORDS.format(more="started_by, finished_by, stall", index="")}
    LEFT JOIN actors a ON a.stream = e.stream AND a.experiment_id = e.experiment_id
    LEFT JOIN stalls s ON s.stream = e.stream AND s.experiment_id = e.experiment_id
"""
_BY_NAME: Final = " WHERE e.stream = ? AND e.experiment_id = ?"
_FIND_ROWS: Final = f"""
    {_OF_ITS_RECORDS.format(more="NULL, NULL, NULL", index="INDEXED BY by_name")}
    WHERE e.stream = ? AND e.experiment_id IN
"""
_NAMES_AT_ONCE: Final = 500


def _state_in(row: Any) -> ExperimentState:
    _, stream, experiment_id, level, decision, started, ended, held, waits, mismatch, *of_looks = row
    look_refusal, refused_at, looks, corrections, review, started_by, finished_by, stall = of_looks
    return ExperimentState(
        stream=stream,
        experiment_id=experiment_id,
        level=level and unpack_level(level),
        decision=decision and unpack_decision(decision),
        started_at=started,
        ended_at=ended,
        held=bool(held),
        waits=bool(waits),
        split_refusal=mismatch,
        look_refusal=look_refusal,
        refused_at=refused_at,
        looks=looks and unpack_looks(looks),
        corrections=unpack_corrections(corrections) if corrections else (),
        review=review and unpack_looks(review),
        stall=stall,
        started_by=started_by,
        finished_by=finished_by,
    )


def stored_row(sql: sqlite3.Connection, stream: str, experiment_id: str) -> bytes | None:
    query = "SELECT stored FROM plans WHERE stream = ? AND experiment_id = ?"
    return next((stored for (stored,) in sql.execute(query, (stream, experiment_id)).fetchall()), None)


def _with_plan(sql: sqlite3.Connection, state: ExperimentState, stored: bytes | None) -> ExperimentState:
    """A retest has its original's plan and results."""
    if state.decision and state.decision.retest_of and state.decision.comparisons:
        stored = stored_row(sql, state.stream, state.decision.retest_of)
    state.unpublished = unpublished_in(stored)
    return state


def find_rows(sql: sqlite3.Connection, stream: str, ids: Sequence[str]) -> dict[str, tuple[int, ExperimentState]]:
    """For filling the model: of the experiments that have a row, its id and what its own columns say."""
    found = {}
    for at in range(0, len(ids), _NAMES_AT_ONCE):
        some = ids[at : at + _NAMES_AT_ONCE]
        for row in sql.execute(f"{_FIND_ROWS} ({', '.join('?' * len(some))})", (stream, *some)).fetchall():
            state = _state_in(row)
            found[state.experiment_id] = (row[0], state)
    return found


def find(sql: sqlite3.Connection, stream: str, experiment_id: str) -> ExperimentState | None:
    rows = sql.execute(_SELECT + _BY_NAME, (stream, experiment_id)).fetchall()
    return _with_plan(sql, _state_in(rows[0]), stored_row(sql, stream, experiment_id)) if rows else None


def load(sql: sqlite3.Connection, ids: Iterable[int], with_plans: bool) -> list[ExperimentState]:
    """Those that fit in a page. Plans are needed only for an explanation, and cost more than all the rest."""
    rows = (sql.execute(f"{_SELECT} WHERE id = ?", (each,)).fetchone() for each in ids)
    planned = ((*row, stored_row(sql, stream=row[1], experiment_id=row[2]) if with_plans else None) for row in rows)
    page = one_page_of(planned, size_of=lambda row: sum([len(each) for each in row if type(each) is bytes]))
    return [_with_plan(sql, _state_in(row[:-1]), stored=row[-1]) for row in page]
