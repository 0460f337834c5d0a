"""All that the model knows of one experiment."""

from dataclasses import dataclass
from typing import Final

from processor.api.standing import Standing
from processor.engine.retests import RETEST_SUFFIX
from processor.engine.state import Row
from processor.gateway.model.experiments import find
from processor.gateway.model.notices import notices_about
from processor.gateway.model.packing import Entry
from processor.gateway.model.plans import stored_row
from processor.gateway.model.read_model import ReadModel
from processor.inference.plan import Plan

NOTICES_SHOWN: Final = 20

_DETAILS: Final = """
    SELECT near_miss, mismatch, ended, level_partition, level_offset, decision_partition, decision_offset
    FROM experiments WHERE stream = ? AND experiment_id = ?
"""


@dataclass
class Dossier:
    """`entries` are its level, its latest notices and its decision, in the order of the inputs that caused them."""

    standing: Standing
    entries: list[Entry]
    row: Row | None = None
    is_near_miss: bool = False
    mismatch: str | None = None  # Why its split was last refused.
    retest: Standing | None = None

    @property
    def plan(self) -> Plan | None:
        design = self.row.design if self.row else None
        return design.plan() if design and design.goals else None

    @property
    def takes_looks(self) -> bool:
        return bool(self.row and self.row.design and self.row.design.sequential)


def dossier_of(model: ReadModel, stream: str, experiment_id: str) -> Dossier | None:
    """An experiment whose start was refused has nothing but notices."""
    with model.database.reading() as sql:
        standing = find(sql, stream, experiment_id)
        entries = notices_about(sql, stream, experiment_id, limit=NOTICES_SHOWN)
        details = sql.execute(_DETAILS, (stream, experiment_id)).fetchone()
        row = stored_row(sql, stream, experiment_id)
        retest = find(sql, stream, experiment_id + RETEST_SUFFIX)
    dossier = Dossier(
        standing=standing or Standing(stream=stream, experiment_id=experiment_id), entries=entries, row=row
    )
    if retest and retest.level and retest.level.retest_of == experiment_id:
        dossier.retest = retest
    if standing:
        near_miss, dossier.mismatch, ended, level_partition, level_offset, decision_partition, decision_offset = details
        dossier.is_near_miss = bool(near_miss)
        if standing.level:
            entries.append(Entry(standing.level, b"", level_partition, level_offset, standing.started_at or 0))
        if standing.decision:
            entries.append(Entry(standing.decision, b"", decision_partition, decision_offset, ended))
    entries.sort(key=lambda each: each.record.offset)
    return dossier if standing or entries else None
