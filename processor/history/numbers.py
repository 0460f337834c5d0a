"""Numbers as people type them."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Final

from processor.history.options import BadCell

MISSING: Final = frozenset({"", "na", "n/a", "#n/a", "<na>"})
_PLAIN: Final = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_GROUPED: Final = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_WAY: Final = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FULL_WIDTH: Final = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_TIDY: Final = _FULL_WIDTH | str.maketrans({"−": "-", "\u00a0": "", "\u202f": "", "\u2009": "", "’": "", "'": ""})


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these cells can only have meant as a decimal one, if they agree."""
    marks = {
        found[1]
        for cell in cells
        if (found := re.fullmatch(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?", cell)) and not _EITHER_WAY.fullmatch(cell)
    }
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, mark: str | None, at_most_one: bool = False) -> float:
    text = re.sub(r"(?<=\d) (?=\d{3}\b|%)", "", cell.translate(_TIDY)) if not _PLAIN.fullmatch(cell) else cell
    if text[:1] in "<>≤≥":
        raise BadCell("is a bound, and the exact value is needed; put the unrounded number in its place")
    percent = text.endswith("%")
    text = text.removesuffix("%")
    if not at_most_one:
        if mark is None and _EITHER_WAY.fullmatch(text):
            raise BadCell("may have a decimal mark or a thousands mark; pass --decimal . or --decimal ,")
        for decimal, grouped in _GROUPED.items():
            if grouped.fullmatch(text) and (mark == decimal or not _EITHER_WAY.fullmatch(text)):
                text = text.replace("," if decimal == "." else ".", "")
                break
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise BadCell("is not a number; correct it, or leave the cell empty")
    return float(Decimal(text).scaleb(-2)) if percent else float(text)


def parse_list(cell: str) -> list[float]:
    """Values set apart by spaces, semicolons or bars, or else by commas."""
    text = cell.strip("[]() ")
    parts = re.split(r",?\s+|\s*[;|]\s*", text) if re.search(r"[\s;|]", text) else text.split(",")
    return [parse_number(part, mark=None, at_most_one=True) for part in parts]
