"""One experiment, and pages of them."""

import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Final, Literal, NamedTuple

from processor.gateway.model.database import choose
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.search import FEW, few_candidates, folded, label_digest, none_since
from processor.gateway.model.states import load
from processor.gateway.model.stream_totals import StreamTotals
from processor.inference.advice import REVIEW
from processor.outcomes.experiment_state import PENDING, ExperimentState

_HAS_LABEL: Final = """
    EXISTS (SELECT 1 FROM labels WHERE (label, started, stream, number) = (?, {o}.started, {o}.stream, {o}.number))
"""
# A selection's fields that are true, false or left open, with the condition for true.
_FLAGS: Final = {
    "has_winner": "e.has_winner",
    "corrected": "e.corrections NOT NULL",
    "retest": "e.is_retest",
    "backfill": "e.backfill",
    "stopped_early": "e.users_saved",
    "caught_harm": "e.caught_harm",
}
_STATUSES: Final = {
    "running": "e.outcome = 'pending' AND e.waits = 0",
    "waiting": "e.outcome = 'pending' AND e.waits",
    "decided": "e.outcome != 'pending'",
}
# The rarest first.
_INDEX_FOR_A_FLAG: Final = {
    "corrected": "corrected",
    "caught_harm": "harms_caught",
    "near_miss": "near_misses",
    "has_winner": "winners",
}

StartedStatus = Literal["running", "waiting", "decided"]


class Place(NamedTuple):
    """An experiment's place in the order of a list. It is the same on every gateway."""

    started: int
    stream: str
    number: int


@dataclass(frozen=True)
class Selection:
    streams: list[StreamTotals] | None = None  # None for all.
    outcome: str | None = None
    near_miss: bool = False
    has_winner: bool | None = None
    advice: str | None = None
    corrected: bool | None = None
    text: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    since: int = -(2**62)
    until: int = 2**62
    decided_since: int = since
    decided_until: int = until
    status: StartedStatus | None = None
    retest: bool | None = None
    backfill: bool | None = None
    stopped_early: bool | None = None
    caught_harm: bool | None = None

    @property
    def takes_whole_streams(self) -> bool:
        return replace(self, streams=None) == Selection()

    @property
    def ignores_results(self) -> bool:
        """Whether it goes only by what was fixed at the start."""
        at_start = ("streams", "text", "labels", "since", "until", "backfill")
        return self == Selection(**{name: getattr(self, name) for name in at_start})

    @property
    def has_decision_dates(self) -> bool:
        return (self.decided_since, self.decided_until) != (Selection.decided_since, Selection.decided_until)


class StatePage(NamedTuple):
    """`next_after` is None on the last page."""

    states: list[ExperimentState]
    next_after: Place | None


def newest(
    model: ReadModel, selection: Selection, after: Place | None, limit: int, with_plans: bool = False
) -> StatePage:
    """Large experiments make the page shorter than `limit`."""
    if selection.streams == []:
        return StatePage([], next_after=None)
    with model.database.reading() as sql:
        query = _Query(sql, model, selection)
        if after:
            query.begin_after(after)
        rows = query.run(limit + 1)
        states = load(sql, (row[0] for row in rows[:limit]), with_plans=with_plans)
    return StatePage(states, next_after=Place(*rows[len(states) - 1][1:]) if len(rows) > len(states) else None)


def select(
    sql: sqlite3.Connection, model: ReadModel, selection: Selection, columns: str, ending: str = ""
) -> Iterable[Any]:
    """From all its rows, in no order. The table is called `e`, and `ending` follows the conditions."""
    return () if selection.streams == [] else _Query(sql, model, selection).select(columns, ending)


class _Query:
    """SQLite cannot know how rare a value is, so this chooses the index. `o` gives the order, and `e` the row."""

    def __init__(self, sql: sqlite3.Connection, model: ReadModel, selection: Selection) -> None:
        self._sql = sql
        self._selection = selection
        self._streams = list(model.streams.values()) if selection.streams is None else selection.streams
        self._only_stream = selection.streams[0].name if selection.streams and len(selection.streams) == 1 else None
        self._conditions: list[str] = []
        self._values: list[object] = []
        self._order = "e"
        self._outcome = selection.outcome or (PENDING if selection.status in ("running", "waiting") else None)
        self._since = selection.since
        self._until = selection.until
        self._labels = [label_digest(*each) for each in selection.labels.items()]
        self._source = self._choose_source(has_search=model.database.has_search)

    def _require(self, condition: str, *values: object) -> None:
        self._conditions.append(condition)
        self._values += values

    def _choose_source(self, has_search: bool) -> str:
        selection = self._selection
        tests = sum(each.tests for each in self._streams)
        if selection.streams and tests < FEW:
            return "experiments e INDEXED BY by_stream"
        if has_search and (ids := few_candidates(self._sql, folded(selection.text))):
            self._require(f"e.id IN {ids}")
            return "experiments e NOT INDEXED"
        if has_search and (bound := none_since(self._sql, folded(selection.text))):
            self._until = min(self._until, bound)
        if selection.has_decision_dates and self._narrow_to_the_decisions() < FEW:
            return "experiments e INDEXED BY by_end"
        if selection.advice:
            return f"experiments e INDEXED BY {'reviews' if selection.advice == REVIEW else 'advised'}"
        for flag, index in _INDEX_FOR_A_FLAG.items():
            if getattr(selection, flag):
                return f"experiments e INDEXED BY {index}"
        if self._labels:
            self._order = "o"
            self._labels.sort(key=self._uses)
            self._require("o.label = ?", self._labels.pop(0))
            return "labels o CROSS JOIN experiments e ON e.id = o.id"
        if selection.stopped_early:
            return "experiments e INDEXED BY early_stops"
        if self._outcome:
            matching = sum(each.count(self._outcome) for each in self._streams)
            is_usual = 10 * matching > tests and (self._only_stream or selection.text)
            if not is_usual:
                return "experiments e INDEXED BY by_outcome"
        return f"experiments e INDEXED BY {'by_stream' if self._only_stream and not selection.text else 'by_time'}"

    def _narrow_to_the_decisions(self) -> int:
        """Lists go by the start, so this finds the starts between which they lie. Returns how many there are."""
        query = "SELECT count(*), min(started), max(started) FROM experiments WHERE ended >= ? AND ended < ?"
        dates = (self._selection.decided_since, self._selection.decided_until)
        count, first, last = self._sql.execute(query, dates).fetchone()
        self._since = max(self._since, first or 0)
        self._until = min(self._until, (last or 0) + 1)
        return int(count)

    def _uses(self, label: bytes) -> int:
        query = "SELECT count(*) FROM (SELECT 1 FROM labels WHERE label = ? LIMIT ?)"
        return int(self._sql.execute(query, (label, FEW)).fetchone()[0])

    def begin_after(self, place: Place) -> None:
        o = self._order
        if place.stream == self._only_stream and "by_stream" in self._source:
            self._require("(e.started, e.number) < (?, ?)", place.started, place.number)
        else:
            self._require(f"({o}.started, {o}.stream, {o}.number) < (?, ?, ?)", *place)
        self._until = min(self._until, place.started + 1)

    def _narrow(self) -> None:
        o = self._order
        selection = self._selection
        starts = [each.latest_start for each in self._streams if each.latest_start is not None]
        # A stream that has long been quiet then costs no walk through all that came since.
        latest = max(starts, default=0) + 1 if selection.streams else selection.until
        self._require(f"{o}.started >= ? AND {o}.started < ?", self._since, min(latest, self._until))
        if self._only_stream is not None:
            self._require(f"{o}.stream = ?", self._only_stream)
        elif selection.streams:
            choose(self._sql, (each.name for each in selection.streams))
            self._require(f"{o}.stream IN chosen")
        if selection.text:
            self._require("instr(e.searched, ?)", folded(selection.text))
        if selection.outcome:
            self._require("e.outcome = ?", selection.outcome)
        if selection.near_miss:
            self._require("e.near_miss")
        if selection.status:
            self._require(_STATUSES[selection.status])
        if selection.has_decision_dates:
            self._require("e.ended >= ? AND e.ended < ?", selection.decided_since, selection.decided_until)
        for flag, condition in _FLAGS.items():
            if (wanted := getattr(selection, flag)) is not None:
                self._require(condition if wanted else f"NOT ({condition})")
        if selection.advice == REVIEW:
            self._require("e.review NOT NULL")
        elif selection.advice:
            self._require("e.outcome = 'pending' AND e.advice = ?", selection.advice)
        for label in self._labels:
            self._require(_HAS_LABEL.format(o=o), label)

    def select(self, columns: str, ending: str) -> sqlite3.Cursor:
        self._narrow()
        query = f"SELECT {columns} FROM {self._source} WHERE {' AND '.join(self._conditions)} {ending}"
        return self._sql.execute(query, self._values)

    def run(self, limit: int) -> list[Any]:
        o = self._order
        newest_first = f"ORDER BY {o}.started DESC, {o}.stream DESC, {o}.number DESC LIMIT {limit:d}"
        return self.select(f"e.id, {o}.started, {o}.stream, {o}.number", newest_first).fetchall()
