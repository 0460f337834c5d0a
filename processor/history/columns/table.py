"""A table as a header and rows of text, whatever file it came from."""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from types import MappingProxyType
from typing import Final, NamedTuple

from msgspec import Struct, structs

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.header_advice import advice_for
from processor.history.columns.header_names import STATISTICS, candidates_in, check_flagged_fields
from processor.history.columns.measures import find_measures
from processor.history.columns.suggestions import could_be_p_values
from processor.history.columns.user_values import find_user_metrics
from processor.history.read_options import ReadOptions, listed

HEADER_WITHIN_ROWS: Final = 100
ROWS_BEFORE_STREAMING: Final = 2000  # These show what a table's columns are.
CODE_FENCE: Final = "```"  # Around a table that was pasted from a chat or a wiki.
_DATA_CELL: Final = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|NA", re.IGNORECASE)
_FOOTNOTE: Final = re.compile(
    r"[*†‡]+ ?\S+ |# |-{2,}$|\(\d+ rows?\)|(notes?|source|signif\. codes) ?:"
    r"|(generated|exported|downloaded) (on|at|by|from)\b",
    re.IGNORECASE,
)


class TableRow(Struct, frozen=True, gc=False):
    number: int  # As a spreadsheet shows it.
    cells: list[str]


class HeaderMatch(NamedTuple):
    """The greater, the more like a header. A row that is not `usable` serves only for advice."""

    usable: bool = False
    known_columns: int = 0
    width: int = 0
    number: int = 0


class Table(NamedTuple):
    """A table of users can be streamed. Then `rows` has only the first ones, and `more` gives the rest, once."""

    header_number: int
    header: list[str]
    rows: list[TableRow]
    delimiter: str | None  # None where cells are not cut from lines of text.
    more: Iterable[tuple[int, list[str]]] = ()  # Their cells may still have spaces around them.
    uncalculated: Mapping[int, list[str]] = MappingProxyType({})  # By column: a workbook's formulas with no result.


def _has_data(cells: list[str]) -> bool:
    return any(map(_DATA_CELL.fullmatch, cells))


def _match(number: int, cells: list[str], options: ReadOptions) -> HeaderMatch:
    fields = candidates_in(cells, options)
    if options.rows == "per-user":
        results = {place for each in find_user_metrics(cells, options) for place in each.places.values()}
    else:
        results = {place for each in find_measures(cells, options) for place in each.places.values()}
        results |= {fields[field][0].place for field in STATISTICS if field in fields}
    known = len(results | {found[0].place for found in fields.values()})
    if not results:
        known = 0 if _has_data(cells) else known + sum(map(could_be_p_values, cells))
    return HeaderMatch(usable=bool(results), known_columns=known, width=len(cells), number=number)


def best_header(rows: Iterable[TableRow], options: ReadOptions) -> HeaderMatch:
    check_flagged_fields(options)
    best = HeaderMatch()
    for number, cells in map(structs.astuple, islice(rows, HEADER_WITHIN_ROWS)):
        if best.known_columns and _has_data(cells):
            continue
        match = _match(number, cells, options)
        if match.known_columns and (match[:2] >= best[:2] if match.usable else match[:3] > best[:3]):
            best = match
    return best


def _above_the_data(rows: Sequence[TableRow]) -> TableRow | None:
    """The last row of words before the first row of numbers that is as wide."""
    above = None
    for row in rows:
        if not _has_data(row.cells):
            above = row if any(row.cells) else above
        elif above and sum(map(bool, row.cells)) > 1 and sum(map(bool, above.cells)) > 1:
            return above
    return None


def no_header(rows: Sequence[TableRow], match: HeaderMatch, options: ReadOptions) -> FdrstreamError:
    matched = next((row for row in rows if row.number >= match.number and any(row.cells)), TableRow(0, []))
    above = _above_the_data(rows[: 2 * HEADER_WITHIN_ROWS])
    header = above if above and (not match.known_columns or above.number < matched.number) else matched
    below = (row.cells for row in rows if row.number > header.number and any(row.cells))
    lacking = "no column of the users' values" if options.rows == "per-user" else "no p-value column and no counts"
    advice = advice_for(header.cells, list(islice(below, HEADER_WITHIN_ROWS)), options)
    return FdrstreamError(f"found {lacking}; {advice}")


def table_among(parts: Mapping[str, list[TableRow]], noun: str, options: ReadOptions) -> tuple[str, Table]:
    """The one sheet of a workbook, or table of a page, that has results, with its name."""
    if options.sheet is not None:
        if options.sheet not in parts:
            raise FdrstreamError(f"there is no {noun} {quoted(options.sheet)}; choose one with {_sheet_flags(parts)}")
        parts = {options.sheet: parts[options.sheet]}
    matches = {name: best_header(rows, options) for name, rows in parts.items()}
    usable = [name for name, match in matches.items() if match.usable]
    if len(usable) > 1:
        raise FdrstreamError(f"{len(usable)} {noun}s have results; choose one with {_sheet_flags(usable)}")
    name = max(matches, key=matches.__getitem__)
    if not usable:
        raise no_header(parts[name], matches[name], options)
    return name, table_from(parts[name], header_number=matches[name].number, delimiter=None, options=options)


def _sheet_flags(names: Iterable[str]) -> str:
    return " or ".join(f"--sheet {shlex.quote(name)}" for name in islice(names, 10))


def named_columns(header: list[str], rows: list[TableRow], options: ReadOptions) -> Table:
    """For a file that says itself what its columns are called."""
    if not best_header([TableRow(0, header)], options).usable:
        raise no_header([TableRow(0, header), *rows[:HEADER_WITHIN_ROWS]], HeaderMatch(known_columns=1), options)
    return Table(header_number=0, header=header, rows=[row for row in rows if any(row.cells)], delimiter=None)


def _has_unnamed_row_names(header: list[str], body: list[TableRow], delimiter: str) -> bool:
    """As R's write.table leaves them. After a comma, a number could also be the rest of one with a decimal comma."""
    if not all(len(row.cells) == len(header) + 1 for row in body) or not any(row.cells[-1] for row in body):
        return False
    first_cells = {row.cells[0] for row in body}
    is_clear = (
        delimiter != "," or all(map(str.isdigit, first_cells)) or not any(row.cells[-1].isdigit() for row in body)
    )
    return len(first_cells) == len(body) and is_clear


def _is_footnote(cells: list[str]) -> bool:
    return bool(_FOOTNOTE.match(" ".join(cells).strip())) and not _has_data(cells[-1:])


def _warn_of_footnotes(numbers: list[int], options: ReadOptions) -> None:
    if numbers:
        options.warn(f"{listed(numbers)}: skipped as a note under the table; if it is an experiment, rename it")


def _fit(row: TableRow, width: int, delimiter: str | None) -> None:
    number, cells = structs.astuple(row)
    if delimiter and any(cells[width:]):
        raise FdrstreamError(
            f"row {number} has {len(cells)} cells and the header {width}; "
            f"put quotes around any cell that holds {delimiter!r}"
        )
    cells += [""] * (width - len(cells))


def table_from(rows: list[TableRow], header_number: int, delimiter: str | None, options: ReadOptions) -> Table:
    header = next(row.cells for row in rows if row.number == header_number)
    body = [row for row in rows if row.number > header_number and any(row.cells) and row.cells != header]
    if body and "".join(body[-1].cells) == CODE_FENCE:
        body.pop()
    footnotes: list[int] = []
    while body and _is_footnote(body[-1].cells):
        footnotes.insert(0, body.pop().number)
    _warn_of_footnotes(footnotes, options)
    if delimiter and _has_unnamed_row_names(header, body, delimiter):
        header = ["", *header]
    width = len(header)
    for row in body:
        if len(row.cells) != width:
            _fit(row, width=width, delimiter=delimiter)
    return Table(header_number=header_number, header=header, rows=body, delimiter=delimiter)


def rest_of(
    table: Table, rows: Iterable[tuple[int, list[str]]], options: ReadOptions
) -> Iterator[tuple[int, list[str]]]:
    """What `table_from` does, for the rows that follow its own. Most take a short cut, since there are many."""
    header = table.header
    width = len(header)
    footnotes: list[int] = []
    for number, cells in rows:
        if len(cells) == width and cells[-1] and cells[-1] != header[-1]:
            yield number, cells
            continue
        row = TableRow(number, [cell.strip() for cell in cells])
        if not any(row.cells) or row.cells == header or "".join(row.cells) == CODE_FENCE:
            continue
        if _is_footnote(row.cells) and not any(row.cells[1:]):
            footnotes = [*footnotes[:HEADER_WITHIN_ROWS], number]
            continue
        _fit(row, width=width, delimiter=table.delimiter)
        yield number, row.cells
    _warn_of_footnotes(footnotes, options)
