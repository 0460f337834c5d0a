"""A table as a header and rows of text, whatever file it came from."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.header_names import STATISTICS, plain, spellings
from processor.history.columns.measures import find_measures
from processor.history.columns.suggestions import advice_for, could_be_p_values
from processor.history.read_options import ReadOptions, listed

HEADER_WITHIN_ROWS: Final = 100
CODE_FENCE: Final = "```"  # Around a table that was pasted from a chat or a wiki.
_DATA_CELL: Final = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|NA", re.IGNORECASE)
_FOOTNOTE: Final = re.compile(
    r"[*†‡]+ ?\S+ |# |-{2,}$|\(\d+ rows?\)|(notes?|source|signif\. codes) ?:"
    r"|(generated|exported|downloaded) (on|at|by|from)\b",
    re.IGNORECASE,
)


class TableRow(NamedTuple):
    number: int  # As a spreadsheet shows it.
    cells: list[str]


class HeaderMatch(NamedTuple):
    """The greater, the more like a header. A row that is not `usable` serves only for advice."""

    usable: bool = False
    known_columns: int = 0
    width: int = 0
    number: int = 0


class Table(NamedTuple):
    header_number: int
    header: list[str]
    rows: list[TableRow]
    delimiter: str | None  # None where cells are not cut from lines of text.


def best_header(rows: Iterable[TableRow], options: ReadOptions) -> HeaderMatch:
    known = spellings(options)
    best = HeaderMatch()
    for number, cells in islice(rows, HEADER_WITHIN_ROWS):
        if best.known_columns and any(map(_DATA_CELL.fullmatch, cells)):
            continue
        names = {known[spelling][0] for spelling in map(plain, cells) if spelling in known}
        measures = find_measures(cells, options)
        usable = bool(names.intersection(STATISTICS) or measures)
        count = len(names) + len({place for each in measures for place in each.places.values()})
        if not usable:
            count += sum(map(could_be_p_values, cells))
        match = HeaderMatch(usable=usable, known_columns=count, width=len(cells), number=number)
        if count and (match[:2] >= best[:2] if usable else match[:3] > best[:3]):
            best = match
    return best


def no_header(rows: Sequence[TableRow], match: HeaderMatch) -> FdrstreamError:
    header = next((row for row in rows if row.number >= match.number and any(row.cells)), TableRow(0, []))
    below = [row.cells for row in islice((row for row in rows if row.number > header.number), HEADER_WITHIN_ROWS)]
    return FdrstreamError(f"found no p-value column and no counts; {advice_for(header.cells, below)}")


def table_among(parts: Mapping[str, list[TableRow]], noun: str, options: ReadOptions) -> Table:
    """The one sheet of a workbook, or table of a page, that has results."""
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
        raise no_header(parts[name], matches[name])
    return table_from(parts[name], header_number=matches[name].number, delimiter=None, options=options)


def _sheet_flags(names: Iterable[str]) -> str:
    return " or ".join(f"--sheet {shlex.quote(name)}" for name in islice(names, 10))


def named_columns(header: list[str], rows: list[TableRow], options: ReadOptions) -> Table:
    """For a file that says itself what its columns are called."""
    if not best_header([TableRow(0, header)], options).usable:
        raise no_header([TableRow(0, header), *rows[:HEADER_WITHIN_ROWS]], HeaderMatch())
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


def _drop_footnotes(body: list[TableRow], options: ReadOptions) -> None:
    footnotes: list[int] = []
    while (
        body
        and _FOOTNOTE.match(" ".join(body[-1].cells).strip())
        and not any(map(_DATA_CELL.fullmatch, body[-1].cells[-1:]))
    ):
        footnotes.insert(0, body.pop().number)
    if footnotes:
        options.warn(f"{listed(footnotes)}: skipped as a note under the table; if it is an experiment, rename it")


def table_from(rows: list[TableRow], header_number: int, delimiter: str | None, options: ReadOptions) -> Table:
    header = next(row.cells for row in rows if row.number == header_number)
    body = [row for row in rows if row.number > header_number and any(row.cells) and row.cells != header]
    if body and "".join(body[-1].cells) == CODE_FENCE:
        body.pop()
    _drop_footnotes(body, options)
    if delimiter and _has_unnamed_row_names(header, body, delimiter):
        header = ["", *header]
    width = len(header)
    for number, cells in body:
        if len(cells) == width:
            continue
        if delimiter and any(cells[width:]):
            raise FdrstreamError(
                f"row {number} has {len(cells)} cells and the header {width}; "
                f"put quotes around any cell that holds {delimiter!r}"
            )
        cells += [""] * (width - len(cells))
    return Table(header_number=header_number, header=header, rows=body, delimiter=delimiter)
