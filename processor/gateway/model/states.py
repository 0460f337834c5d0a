"""An experiment's state, from its row in the model."""

import sqlite3
from collections.abc import Iterable
from typing import Any, Final

from processor.gateway.model.packing import unpack_decision, unpack_level, unpack_looks
from processor.gateway.model.worker_rows import unpublished_in
from processor.outcomes.experiment_state import ExperimentState

_SELECT: Final = """
    SELECT id, e.stream, experiment_id, level, d.packed, started, ended, held, waits, mismatch,
        look_refusal, refused_at, looks
    FROM experiments e LEFT JOIN decisions d ON d.partition = decision_partition AND d.offset = decision_offset
"""


def _state_in(row: Any) -> ExperimentState:
    _, stream, experiment_id, level, decision, started, ended, held, waits, mismatch, *of_looks = row
    look_refusal, refused_at, looks = of_looks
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
    )


def _with_plan(sql: sqlite3.Connection, state: ExperimentState) -> ExperimentState:
    query = "SELECT stored FROM plans WHERE stream = ? AND experiment_id = ?"
    for (stored,) in sql.execute(query, (state.stream, state.experiment_id)).fetchall():
        state.unpublished = unpublished_in(stored)
    return state


def find_row(sql: sqlite3.Connection, stream: str, experiment_id: str) -> tuple[int | None, ExperimentState]:
    """Its row's id, and its state without its plan. Without a row, the state is empty."""
    rows = sql.execute(f"{_SELECT} WHERE e.stream = ? AND experiment_id = ?", (stream, experiment_id)).fetchall()
    return (rows[0][0], _state_in(rows[0])) if rows else (None, ExperimentState(stream, experiment_id))


def find(sql: sqlite3.Connection, stream: str, experiment_id: str) -> ExperimentState | None:
    row_id, state = find_row(sql, stream, experiment_id)
    return None if row_id is None else _with_plan(sql, state)


def load(sql: sqlite3.Connection, ids: Iterable[int], with_plans: bool) -> list[ExperimentState]:
    """Plans are needed only for an explanation, and cost more than all the rest."""
    states = [_state_in(sql.execute(f"{_SELECT} WHERE id = ?", (each,)).fetchone()) for each in ids]
    return [_with_plan(sql, state) for state in states] if with_plans else states
