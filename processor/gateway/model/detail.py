"""All that the model knows of one experiment."""

import sqlite3
from typing import Final, NamedTuple

from processor.engine.records import Correction, Progress
from processor.engine.retests import RETEST_SUFFIX
from processor.gateway.model.look_queries import TimedLook, place_of_update, spaced_looks
from processor.gateway.model.notice_queries import notices_about, stall_of
from processor.gateway.model.packing import Entry
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.states import find
from processor.outcomes.experiment_state import ExperimentState

NOTICES_SHOWN: Final = 20
LOOKS_LISTED: Final = 10
UNKNOWN_OFFSET: Final = -1  # Once the updates may no longer be read.

_PLACES: Final = """
    SELECT level_partition, level_offset, decision_partition, decision_offset
    FROM experiments WHERE stream = ? AND experiment_id = ?
"""


class ExperimentDetail(NamedTuple):
    """`entries` are its level, its latest notices, its decision and what came after, in the order of their inputs."""

    state: ExperimentState
    entries: list[Entry]
    retest: ExperimentState | None
    looks: list[TimedLook]


def _updates_in_the_timeline(sql: sqlite3.Connection, state: ExperimentState) -> list[Entry]:
    updates: list[tuple[Correction | Progress, int]] = [(each.record, each.time) for each in state.corrections]
    if state.review:
        updates.append((state.review.latest, state.review.latest_at))
    return [
        Entry(record, b"", *(place_of_update(sql, record) or (record.partition, UNKNOWN_OFFSET)), published_at=time)
        for record, time in updates
    ]


def detail_of(model: ReadModel, stream: str, experiment_id: str) -> ExperimentDetail | None:
    """An experiment whose start was refused has nothing but notices."""
    with model.database.reading() as sql:
        state = find(sql, stream, experiment_id) or ExperimentState(
            stream, experiment_id, stall=stall_of(sql, stream, experiment_id)
        )
        entries = notices_about(sql, stream, experiment_id, limit=NOTICES_SHOWN)
        places = sql.execute(_PLACES, (stream, experiment_id)).fetchone()
        retest = find(sql, stream, experiment_id + RETEST_SUFFIX)
        looks = []
        if state.looks:
            looks = spaced_looks(sql, state.looks.latest, forgotten=state.looks_forgotten, last_few=LOOKS_LISTED)
        entries += _updates_in_the_timeline(sql, state)
    if state.level:
        entries.append(Entry(state.level, b"", places[0], places[1], published_at=state.started_at or 0))
    if state.first_decision:
        entries.append(Entry(state.first_decision, b"", places[2], places[3], published_at=state.ended_at or 0))
    entries.sort(key=lambda each: each.record.offset)
    is_retested = retest and retest.level and retest.level.retest_of == experiment_id
    if not (places or entries or state.stall):
        return None
    return ExperimentDetail(state, entries, retest=retest if is_retested else None, looks=looks)
