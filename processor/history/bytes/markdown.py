"""Markdown's tables, and those that psql and mysql print."""

import re
from itertools import pairwise
from typing import Final

from processor.history.columns.arm_names import NO_ARMS
from processor.history.columns.table import Table, TableRow, table_among
from processor.history.read_options import ReadOptions

_RULE: Final = re.compile(r"[-:=+| \t]+")
_BAR: Final = re.compile(r"(?<!\\)\|")
_EMPHASIS: Final = re.compile(r"(\*\*|__|`)(.+)\1(\**)|([*_])([^*_]+)\4")
_LINK: Final = re.compile(r"\[([^\]]+)\]\([^)]*\)")
_ESCAPE: Final = re.compile(r"\\([|_*<>\[\]`#])")
_BEGINNING: Final = 200_000


def _is_rule(line: str) -> bool:
    return "-" in line and ("|" in line or "+" in line) and _RULE.fullmatch(line) is not None


def has_markdown_table(text: str) -> bool:
    lines = [line for line in text[:_BEGINNING].splitlines() if line.strip()]
    return any("|" in above and _is_rule(line) for above, line in pairwise(lines))


def _cell_text(cell: str) -> str:
    cell = cell.strip()
    if cell not in NO_ARMS and (found := _EMPHASIS.fullmatch(cell)):
        cell = found[2] or found[5]
    if found := _LINK.fullmatch(cell):
        cell = found[1]
    return _ESCAPE.sub(r"\1", cell).replace("&lt;", "<").replace("&gt;", ">").strip()


def _row(number: int, line: str, has_border: bool) -> TableRow:
    cells = _BAR.split(line.strip().removeprefix("|") if has_border else line)
    return TableRow(number, list(map(_cell_text, cells)))


def read_markdown(text: str, options: ReadOptions) -> Table:
    """A header is the line above a rule. Its table goes on until a line of prose, or the next header."""
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line.strip()]
    tables: list[list[TableRow]] = []
    rows: list[TableRow] | None = None
    has_border = False
    for (number, line), (_, below) in zip(lines, [*lines[1:], (0, "")], strict=True):
        if _is_rule(line):
            continue
        # A box has a rule under its last row too, which begins with a corner.
        if "|" in line and _is_rule(below) and (rows is None or not below.lstrip().startswith("+")):
            has_border = line.lstrip().startswith("|")
            rows = []
            tables.append(rows)
        if "|" not in line:
            rows = None
        elif rows is not None:
            rows.append(_row(number, line, has_border=has_border))
    options.note("It is a Markdown table.")
    _, table = table_among({str(place): rows for place, rows in enumerate(tables, 1)}, noun="table", options=options)
    return table
