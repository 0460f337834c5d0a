"""Which column is which field. Where headers leave that open, the cells settle it, or the table is refused."""

from collections.abc import Callable, Iterable
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.arm_names import controls_in
from processor.history.columns.header_names import (
    NAME,
    Candidate,
    candidates_in,
    check_flagged_headers,
    column_flag,
    headers_in,
    label_name,
    turns_off,
)
from processor.history.columns.measures import Measure, find_measures
from processor.history.columns.numbers import is_missing
from processor.history.columns.spelling import plain
from processor.history.columns.statuses import state_of
from processor.history.columns.table import Table
from processor.history.read_options import ReadOptions

ROWS_SHOWING_A_COLUMN: Final = 100
_MAY_REPEAT: Final = (NAME, "user", "traffic", "margin")
_MAY_BE_COPIED: Final = ("variant", "metric", "baseline", "status", "period")  # As a join leaves them.
_OF_A_TEST: Final = ("experimentname", "experimentkey", "testname", "testkey", "expid", "expname")
_PANDAS_INDEX: Final = ("", "unnamed0", "indexlevel0")


class Layout(NamedTuple):
    """`columns` gives each field's place in a row, and `measures` those of each arm's own numbers."""

    columns: dict[str, int]
    chosen: frozenset[str]  # The fields whose columns a flag named.
    labels: dict[str, int]
    measures: list[Measure]
    descriptions: dict[
        int, str
    ]  # What a column was read as, where no field says it. Empty for one that was worked out.
    decimal_mark: str | None = None  # Where the rows are totals, that of the rows which they came from.


class _Chooser:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table = table
        self._options = options
        self.candidates = candidates_in(table.header, options)
        if not options.has_periods:
            self.candidates.pop("period", None)
        if options.traffic:
            self.candidates.pop("traffic", None)
        self._check_repeats()
        self.columns = {field: found[0].place for field, found in self.candidates.items() if not found[0].is_loose}
        self._take_row_names()
        self._take_loose("variant", self._names_arms)
        self._take_loose("metric", self._names_metrics)
        self._take_loose("status", self._holds_statuses)
        self._check_variant()
        self._check_ids()

    def _check_repeats(self) -> None:
        for field, (best, *others) in self.candidates.items():
            may_repeat = (best.is_loose or field in _MAY_REPEAT) and not best.is_chosen
            if not others or others[0].rank != best.rank or may_repeat:
                continue
            if field not in _MAY_BE_COPIED or self._cells(best.place) != self._cells(others[0].place):
                columns = f"columns {best.place + 1} and {others[0].place + 1}"
                raise FdrstreamError(f"in the header, {columns} are both {field}; rename or remove one")

    def _take_row_names(self) -> None:
        """R and pandas write them under an empty header. Mere numbers say no more than the rows' own."""
        if NAME in self.columns or turns_off("experiment_id", self._options) or self._options.rows == "per-user":
            return
        for place, cell in enumerate(self._table.header):
            is_index = plain(cell) in _PANDAS_INDEX and (place == 0 or plain(cell))
            if is_index and not all(cell.isdigit() or not cell for cell in self._cells(place)):
                self.columns[NAME] = place

    def _take_loose(self, field: str, is_borne_out: Callable[[int], bool]) -> None:
        if field not in self.columns:
            for candidate in self.candidates.get(field, ()):
                if is_borne_out(candidate.place):
                    self.columns[field] = candidate.place
                    return

    def _cells(self, place: int) -> list[str]:
        return [row.cells[place] for row in self._table.rows]

    def _keys(self, *fields: str) -> list[tuple[str, ...]]:
        """Each row's experiment, and its cells in these fields."""
        naming = "experiment_id" if "experiment_id" in self.columns else NAME
        places = [self.columns[field] for field in ("stream", naming, *fields) if field in self.columns]
        return [tuple(row.cells[place] for place in places) for row in self._table.rows]

    def _splits(self, keys: Iterable[tuple[str, ...]], place: int) -> bool:
        """Whether the column tells apart some rows that have one key. An empty cell may be a merged one."""
        first: dict[tuple[str, ...], str] = {}
        pairs = ((key, cell) for key, cell in zip(keys, self._cells(place), strict=True) if all(key))
        return any(first.setdefault(key, cell) != cell for key, cell in pairs if cell)

    def _controls_if(self, place: int) -> list[bool]:
        """Which rows would be a control's, if this column named the arms."""
        controls = controls_in(self._table.rows, self.columns | {"variant": place}, self._options)
        return [cell in controls for cell in self._cells(place)]

    def _names_arms(self, place: int) -> bool:
        return any(self._controls_if(place)) or self._splits(self._keys("metric"), place)

    def _names_metrics(self, place: int) -> bool:
        """A column such as `outcome`, with a winner and a loser, differs between arms and never within one."""
        if self._options.rows == "per-user":
            return False
        is_needed = self._splits(self._keys("variant", "period"), place)
        names_each_test = all(cell for key, cell in zip(self._keys(), self._cells(place), strict=True) if all(key))
        return is_needed or (names_each_test and not self._splits(self._keys(), place))

    def _holds_statuses(self, place: int) -> bool:
        cells = [cell for cell in self._cells(place) if not is_missing(cell)]
        return self._options.rows != "per-user" and 2 * sum(state_of(cell) is not None for cell in cells) >= len(cells)

    def _rivals(self, field: str) -> list[Candidate]:
        found = self.candidates.get(field, [])
        if field not in self.columns or not found or found[0].is_beyond_doubt:
            return []
        return [each for each in found if each.place != self.columns[field]]

    def _either(self, field: str, other: Candidate, question: str) -> FdrstreamError:
        headers = [self._table.header[place] for place in (self.columns[field], other.place)]
        flags = " or ".join(column_flag(field, header) for header in headers)
        return FdrstreamError(f"{quoted(headers[0])} and {quoted(headers[1])} could each {question}; pass {flags}")

    def _check_variant(self) -> None:
        rivals = self._rivals("variant")
        ours = self._controls_if(self.columns["variant"]) if rivals else []
        for rival in rivals:
            theirs = self._controls_if(rival.place)
            if any(theirs) and theirs != ours:
                raise self._either("variant", rival, question="name the arms")

    def _check_ids(self) -> None:
        """An `id` can be a row's or an owner's, beside an `experiment` whose rows are its arms or metrics."""
        ids = self.candidates.get("experiment_id")
        if not ids or ids[0].is_beyond_doubt:
            return
        parts = [self.columns[field] for field in ("variant", "metric") if field in self.columns]
        own_keys = self._keys()
        names = [each for each in self.candidates.get(NAME, ()) if plain(self._table.header[each.place]) in _OF_A_TEST]
        for rival in (*ids[1:], *names):
            keys = [(cell,) for cell in self._cells(rival.place)]
            is_finer = rival in ids and self._splits(keys, ids[0].place) and any(self._splits(keys, n) for n in parts)
            if is_finer or self._splits(own_keys, rival.place):
                raise self._either("experiment_id", rival, question="name the experiments")


def layout_of(table: Table, options: ReadOptions) -> Layout:
    check_flagged_headers(table.header, options)
    chooser = _Chooser(table, options)
    has_arm_rows = bool(controls_in(table.rows[:ROWS_SHOWING_A_COLUMN], chooser.columns, options))
    return Layout(
        columns=chooser.columns,
        chosen=frozenset(field for field, found in chooser.candidates.items() if found[0].is_chosen),
        labels={label: each.place for each in headers_in(table.header, options) if (label := label_name(each.name))},
        measures=find_measures(table.header, options, has_arm_rows=has_arm_rows or options.rows == "per-user"),
        descriptions={},
    )
