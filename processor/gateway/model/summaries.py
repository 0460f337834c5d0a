"""What ended planned tests add to the programme's impact.

A summary needs a test's records and its worker's row, which come in any order. So whatever changes either marks the
test, and summaries are made once there is no backlog.
"""

import sqlite3
from collections.abc import Iterable
from typing import Final, NamedTuple

from msgspec import msgpack

from processor.engine.retests import RETEST_SUFFIX
from processor.gateway.model.states import load
from processor.gateway.model.worker_rows import StoredRow
from processor.impact.measurements import lifts_for_priors, measure_best
from processor.impact.prior import LiftCell
from processor.impact.users_saved import users_saved
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.readings import kind_of

AT_ONCE: Final = 500
_MOST_USERS: Final = 2**40  # For a test, so that a sum over all of them fits in SQLite's integers.
_MARK: Final = f"""
    UPDATE experiments SET needs_summary = 1
    WHERE stream = ?1 AND experiment_id IN (?2, ?2 || '{RETEST_SUFFIX}') AND outcome != 'pending' AND NOT needs_summary
"""
_WRITE: Final = """
    UPDATE experiments SET needs_summary = 0, won_on = ?, lift = ?, users_saved = ?, users_allowed = ? WHERE id = ?
"""


class Summarised(NamedTuple):
    changed_metrics: set[str]
    is_complete: bool


def needs_summary(state: ExperimentState) -> bool:
    return state.decision is not None and bool(state.decision.comparisons or state.looks or state.corrections)


def mark_for_summaries(sql: sqlite3.Connection, rows: Iterable[StoredRow]) -> None:
    sql.executemany(_MARK, ((row.stream, row.experiment_id) for row in rows))


def summarise_some(sql: sqlite3.Connection) -> Summarised:
    marked = sql.execute("SELECT id FROM experiments INDEXED BY unsummarised WHERE needs_summary LIMIT ?", (AT_ONCE,))
    ids = [row_id for (row_id,) in marked]
    states = load(sql, ids, with_plans=True)
    metrics: set[str] = set()
    for row_id, state in zip(ids, states, strict=False):
        saved, allowed = (min(each, _MOST_USERS) for each in users_saved(state))
        sql.execute(_WRITE, (*_win_in(state), saved, allowed, row_id))
        metrics |= _replace_lifts(sql, row_id, state)
    return Summarised(changed_metrics=metrics, is_complete=len(states) == len(ids) < AT_ONCE)


def _win_in(state: ExperimentState) -> tuple[str | None, bytes | None]:
    best = measure_best(state) if kind_of(state) == "win" else None
    return (best.comparison.metric, best.lift and msgpack.encode(best.lift)) if best else (None, None)


def _replace_lifts(sql: sqlite3.Connection, row_id: int, state: ExperimentState) -> set[str]:
    """Returns the metrics that it had or has."""
    metrics = {metric for (metric,) in sql.execute("SELECT metric FROM lifts WHERE id = ?", (row_id,))}
    if metrics:
        sql.execute("DELETE FROM lifts WHERE id = ?", (row_id,))
    by_metric = lifts_for_priors(state)
    rows = (
        (row_id, metric, *LiftCell.of(lift), state.stream, place == 0)
        for metric, lifts in by_metric.items()
        for place, lift in enumerate(lifts)
    )
    sql.executemany("INSERT INTO lifts VALUES (?, ?, ?, ?, ?, ?)", rows)
    return metrics | by_metric.keys()
