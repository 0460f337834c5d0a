"""The questions behind the list of what needs attention. Each has a small index of its own."""

import sqlite3
from collections.abc import Collection
from typing import Final, NamedTuple

from processor.engine.records import Notice, Progress
from processor.gateway.model.packing import unpack_level, unpack_looks, unpack_notice
from processor.gateway.stream_patterns import StreamPatterns
from processor.outcomes.readings import LookConcern

RUNNING: Final = "experiments e INDEXED BY running WHERE outcome = 'pending' AND waits = 0"
WAITING: Final = "experiments e INDEXED BY waiting WHERE outcome = 'pending' AND waits"
_MISMATCHED: Final = "experiments e INDEXED BY mismatched WHERE outcome = 'pending' AND mismatch NOT NULL AND NOT waits"
_ADVISED: Final = """
    experiments e INDEXED BY concerns WHERE outcome = 'pending' AND concern NOT NULL AND concern = :concern
"""
_REVIEWED: Final = "experiments e INDEXED BY reviews WHERE review NOT NULL"
_UNMENDED: Final = """
    notices n INDEXED BY unmended LEFT JOIN experiments e USING (stream, experiment_id)
    WHERE kind = 'refusal' AND NOT is_mended AND input_offset >= coalesce(answered_at, -1)
    AND published_at >= CASE WHEN experiment_id IS NULL THEN :unnamed_since ELSE :since END
"""
# What has not started has no labels, and may be any team's.
_HAS_THE_LABEL: Final = """
    (:label IS NULL OR e.started IS NULL OR EXISTS (
        SELECT 1 FROM labels l WHERE (l.label, l.started, l.stream, l.number) = (:label, e.started, e.stream, e.number)
    ))
"""


class Mismatch(NamedTuple):
    experiment_id: str
    message: str


class Oldest(NamedTuple):
    """The first of `tests` to have started."""

    tests: int
    experiment_id: str
    started: int


class AttentionQueries(NamedTuple):
    """For the streams that a token sees, or `only_streams` of them, and for the tests with a label's digest."""

    sql: sqlite3.Connection
    scope: StreamPatterns
    only_streams: Collection[str] | None = None
    label: bytes | None = None

    def takes(self, stream: str) -> bool:
        """A notice that names no stream has an empty one, which only a token that sees all may see."""
        is_wanted = self.only_streams is None or stream in self.only_streams
        return is_wanted and (self.scope.sees(stream) if stream else self.scope.is_whole)

    def _select(self, columns: str, source: str, ending: str, **values: object) -> sqlite3.Cursor:
        query = f"SELECT {columns} FROM {source} AND {_HAS_THE_LABEL} {ending}"
        return self.sql.execute(query, values | {"label": self.label})

    def _count_by_stream(self, source: str, **values: object) -> dict[str, int]:
        rows = self._select("stream, count(*)", source, "GROUP BY stream ORDER BY stream", **values)
        return {stream: count for stream, count in rows if self.takes(stream)}

    def _latest(self, columns: str, source: str, stream: str, limit: int, **values: object) -> sqlite3.Cursor:
        ending = "AND stream = :stream ORDER BY number DESC LIMIT :limit"
        return self._select(columns, source, ending, stream=stream, limit=limit, **values)

    def started_before(self, source: str, stream: str, moment: int) -> Oldest | None:
        """Among the `RUNNING` or the `WAITING`."""
        ending = "AND stream = :stream AND started < :moment"
        rows = self._select("count(*), experiment_id, min(started)", source, ending, stream=stream, moment=moment)
        oldest = Oldest(*rows.fetchone())
        return oldest if oldest.tests else None

    def count_mismatches(self) -> dict[str, int]:
        """For each stream, the undecided experiments whose split was refused."""
        return self._count_by_stream(_MISMATCHED)

    def latest_mismatches(self, stream: str, limit: int) -> list[Mismatch]:
        return [Mismatch(*row) for row in self._latest("experiment_id, mismatch", _MISMATCHED, stream, limit)]

    def count_looks_of_concern(self, concern: LookConcern) -> dict[str, int]:
        """For each stream, the running tests whose latest look gave this concern."""
        return self._count_by_stream(_ADVISED, concern=concern)

    def latest_looks_of_concern(self, stream: str, concern: LookConcern, limit: int) -> list[Progress]:
        rows = self._latest("looks", _ADVISED, stream, limit, concern=concern)
        return [unpack_looks(packed).latest for (packed,) in rows]

    def count_reviews(self) -> dict[str, int]:
        """For each stream, the early wins that later results contradict."""
        return self._count_by_stream(_REVIEWED)

    def latest_reviews(self, stream: str, limit: int) -> list[Progress]:
        return [unpack_looks(packed).latest for (packed,) in self._latest("review", _REVIEWED, stream, limit)]

    def stalls(self) -> list[tuple[str, str, str]]:
        """The stream, the id and the message of each that has no decision."""
        source = """
            stalls LEFT JOIN experiments e USING (stream, experiment_id) WHERE coalesce(outcome, 'pending') = 'pending'
        """
        rows = self._select("stream, experiment_id, stall", source, "ORDER BY stream, experiment_id")
        return [row for row in rows if self.takes(row[0])]

    def unmended_refusals(self, since: int, unnamed_since: int) -> dict[str, list[int]]:
        """For each stream, the id of each experiment's latest, newest first. Those that name none count as one."""
        ending = "GROUP BY stream, experiment_id ORDER BY stream, max(n.id) DESC"
        by_stream: dict[str, list[int]] = {}
        rows = self._select("stream, max(n.id)", _UNMENDED, ending, since=since, unnamed_since=unnamed_since)
        for stream, notice_id in rows:
            by_stream.setdefault(stream, []).append(notice_id)
        return {stream: ids for stream, ids in by_stream.items() if self.takes(stream)}

    def notice(self, notice_id: int) -> Notice:
        return unpack_notice(self.sql.execute("SELECT packed FROM notices WHERE id = ?", (notice_id,)).fetchone()[0])

    def first_started_after(self, stream: str, input_offset: int) -> bool:
        query = "SELECT level FROM experiments WHERE stream = ? AND number = 1 AND level NOT NULL"
        return any(unpack_level(packed).offset > input_offset for (packed,) in self.sql.execute(query, (stream,)))

    def has_started(self, stream: str, experiment_id: str) -> bool:
        query = "SELECT 1 FROM experiments WHERE stream = ? AND experiment_id = ? AND started NOT NULL"
        return bool(self.sql.execute(query, (stream, experiment_id)).fetchall())
