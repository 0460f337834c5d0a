"""What a report has around its data: a row of units, totals, and cells that were merged downwards."""

import re
from collections.abc import Collection, Container, Mapping
from itertools import pairwise
from typing import Final

from processor.history.columns.header_names import NAME, STATISTICS
from processor.history.columns.numbers import is_missing
from processor.history.columns.spelling import folded, plain
from processor.history.columns.table import TableRow
from processor.history.read_options import ReadOptions, Warn, listed

TOTALS: Final = frozenset({"total", "totals", "grandtotal", "subtotal", "gesamt", "summe", "totaal", "totale", "итого"})
# An experiment could be called so, and is taken for one if it has a result.
SUMMARIES: Final = TOTALS | {"sum", "average", "avg", "mean", "median", "overall", "all"}
_NAMING: Final = ("experiment_id", NAME, "stream", "variant", "period")
_MERGED: Final = ("experiment_id", NAME, "stream", "started_at", "finished_at", "status")
_ROWS_OF_UNITS: Final = 2
_NO_UNIT: Final = re.compile(r"\d|^n\.?s\.?$", re.IGNORECASE)
_VALUE: Final = re.compile(r"\W*\d*[.,]?\d+(e[-+]?\d+)?\W*|\d+([-/.])\d+\2\d+.*|n\.?s\.?", re.IGNORECASE)
_DASHES: Final = ("-", "–", "—")


def _id_place(columns: Mapping[str, int]) -> int | None:
    return columns.get("experiment_id", columns.get(NAME))


def _is_units(row: TableRow, columns: Mapping[str, int], numeric: Collection[int]) -> bool:
    id_place = _id_place(columns)
    name = "" if id_place is None else row.cells[id_place]
    texts = [row.cells[place] for place in numeric if not is_missing(row.cells[place])]
    if id_place is not None and not name:  # Then a dash or "0-1" is a unit too.
        has_dash = any(row.cells[place] in _DASHES for place in numeric)
        return (has_dash or bool(texts)) and not any(map(_VALUE.fullmatch, texts))
    is_nameless = is_missing(name) or name[0] in "([" or plain(name) in ("unit", "units", "text", "string")
    return is_nameless and bool(texts) and not any(map(_NO_UNIT.search, texts))


def _word_in(cell: str, names: Container[str]) -> str | None:
    """`names` has every cell that names something, in any row."""
    if len(cell) < 16 and not (cell.isascii() and cell[-1:].isdigit()) and (word := plain(cell)) in SUMMARIES:
        return word
    is_a_subtotal = cell[-6:].lower() == " total" and cell[:-6] in names  # As in a pivot table.
    return "sum" if is_a_subtotal else None


def _summary_word(row: TableRow, places: Collection[int], names: Container[str]) -> str | None:
    return next(filter(None, (_word_in(row.cells[place], names) for place in places)), None)


def without_furniture(
    rows: list[TableRow], columns: Mapping[str, int], numeric: Collection[int], options: ReadOptions
) -> list[TableRow]:
    warn = options.warn
    kept_arms = set(map(folded, (*options.kept_arms, *options.controls)))
    units = [row.number for row in rows[:_ROWS_OF_UNITS] if _is_units(row, columns, numeric)]
    naming = {0, *(columns[field] for field in _NAMING if field in columns)}
    statistics = [columns[field] for field in STATISTICS if field in columns]
    # A subtotal is of a group of rows, which no arm is.
    groups = naming - {columns.get("variant")}
    names = {row.cells[place] for place in groups for row in rows}
    totals = set()
    doubtful = []
    summing = {cell for place in naming for cell in {row.cells[place] for row in rows} if _word_in(cell, names)}
    for row in (row for row in rows if not summing.isdisjoint(row.cells)) if summing else ():
        if word := _summary_word(row, naming, names):
            if "variant" in columns and folded(row.cells[columns["variant"]]) in kept_arms:
                continue
            if _is_total(row, word, columns, statistics, names):
                totals.add(row.number)
            elif row is rows[-1]:
                doubtful.append(row.number)
    if skipped := sorted({*units, *totals}):
        what = " and ".join(name for name, found in (("units", units), ("a total", totals)) if found)
        remedy = "if one is an experiment, give it another name; if it is a variant, pass --keep-arm NAME"
        warn(f"{listed(skipped)}: skipped as {what}; {remedy}")
    if doubtful:
        warn(f"{listed(doubtful)} looks like a total, but is run as an experiment; if it is one, delete the row")
    kept = [row for row in rows if row.number not in totals and row.number not in units] if skipped else list(rows)
    _fill_merged_cells(kept, columns, warn)
    return kept


def _is_total(
    row: TableRow, word: str, columns: Mapping[str, int], statistics: list[int], names: Container[str]
) -> bool:
    """A stream can be called "all", and its experiments have names of their own."""
    id_place = _id_place(columns)
    own = [place for place in (id_place, columns.get("variant"), columns.get("period")) if place is not None]
    if id_place is not None and row.cells[id_place] and not _summary_word(row, own, names):
        return False
    return word in TOTALS or all(is_missing(row.cells[place]) for place in statistics)


def _fill_merged_cells(rows: list[TableRow], columns: Mapping[str, int], warn: Warn) -> None:
    """A row with an arm or a metric and no id belongs to the experiment above it."""
    id_place = _id_place(columns)
    parts = [columns[field] for field in ("variant", "metric") if field in columns]
    if id_place is None or not parts:
        return
    merged = [*(columns[field] for field in _MERGED if field in columns), *parts]
    filled = []
    for above, row in pairwise(rows):
        if not row.cells[id_place] and above.cells[id_place] and any(row.cells[place] for place in parts):
            filled.append(row.number)
            for place in merged:
                row.cells[place] = row.cells[place] or above.cells[place]
    if filled:
        warn(f"{listed(filled)}: no id, so taken as part of the experiment above; if that is wrong, fill in the id")
