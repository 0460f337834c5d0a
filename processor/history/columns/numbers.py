"""Numbers as people type them."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Final

from msgspec import Struct

from processor.history.read_options import BadCell

NULLS: Final = frozenset({"", "null", "(null)", "<null>", "[null]", "\\n", "nan"})  # Even in a column of names.
MISSING: Final = NULLS | {
    *("na", "n/a", "n.a.", "<na>", "none", "nil", "nat", "-nan", "undefined", "missing"),
    *("-", "--", "–", "—", ".", "#n/a", "#div/0!", "#num!", "#value!", "#null!"),
}
YES_OR_NO: Final = {
    **dict.fromkeys(("1", "true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("0", "false", "f", "no", "n"), 0.0),
}
_SCALES: Final = {"%": -2, "‰": -3}
_BOUNDS: Final = "<>≤≥"
_STARS: Final = re.compile(r"^\*+|\s*(\*+|[†‡]|\(\*+\)|\(?n\.?s\.?\)?|(?<=\d) \.)$", re.IGNORECASE)
_P_VALUE: Final = re.compile(r"(?:p\s*(?=[<>≤≥=]))?([<>≤≥]?)=?\s*(.*)", re.IGNORECASE | re.DOTALL)
_POWER_OF_TEN: Final = re.compile(r"\s*[×x*]\s*10\^?(?=-)")
_PLAIN: Final = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_GROUPED: Final = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_WAY: Final = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FULL_WIDTH: Final = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_TIDY: Final = {
    **_FULL_WIDTH,
    **str.maketrans("−–⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "---0123456789"),
    **str.maketrans("", "", "\u00a0\u202f\u2009’'$€£¥"),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_null(cell: str) -> bool:
    return cell.lower() in NULLS


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these cells can only have meant as a decimal one, if they agree."""
    marks = {
        found[1]
        for cell in cells
        if (found := re.fullmatch(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?", cell)) and not _EITHER_WAY.fullmatch(cell)
    }
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, mark: str | None, at_most_one: bool = False) -> float:
    if _PLAIN.fullmatch(cell) and (at_most_one or mark == "." or "." not in cell):
        return float(cell)
    return float(_exact(cell, mark, at_most_one=at_most_one))


def parse_count(cell: str, mark: str | None) -> int:
    """Where the file does not show its decimal mark, 20.000 users can only be twenty thousand."""
    if cell.isascii() and cell.isdigit() and len(cell) < 20:
        return int(cell)
    number = parse_number(cell, mark or ("," if "." in cell else "."))
    if not number.is_integer():
        hint = "; if its mark sets off thousands, pass --decimal " + ("," if "." in cell else ".")
        raise BadCell("is not a whole number" + (hint if _EITHER_WAY.fullmatch(cell) else ""))
    return int(number)


def _exact(cell: str, mark: str | None, at_most_one: bool) -> Decimal:
    text = _STARS.sub("", cell).translate(_TIDY).strip()
    text = _POWER_OF_TEN.sub("e", re.sub(r"(?<=\d) (?=\d{3}\b|%)", "", text))
    if text and text[0] in _BOUNDS:
        raise BadCell("is a bound, and the exact value is needed; put the unrounded number in its place")
    if bracketed := re.fullmatch(r"\(([^-+]\S*)\)(%?)", text):  # An accountant's minus. No probability has one.
        text = ("" if at_most_one else "-") + bracketed[1] + bracketed[2]
    scale = _SCALES.get(text[-1:], 0)
    text = text[:-1].rstrip() if scale else text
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
    return Decimal(text).scaleb(scale) if scale else Decimal(text)


class PValue(Struct, frozen=True, gc=False):
    value: float
    number: str | Decimal  # As it is written.
    is_bound: bool = False
    has_stars: bool = False

    @property
    def decimals(self) -> int:
        """3 for 0.000 and for 1e-3."""
        return -int(Decimal(self.number).as_tuple().exponent)


def parse_p_value(cell: str) -> PValue:
    """A bound gives the greatest value that it allows, which is still a valid p-value."""
    if _PLAIN.fullmatch(cell):
        return PValue(float(cell), number=cell)
    bare = _STARS.sub("", cell)
    if not bare and "s" in cell.lower():  # "n.s."
        return PValue(1.0, number="1", is_bound=True)
    found = _P_VALUE.fullmatch(bare.translate(_FULL_WIDTH))
    assert found
    number = _exact(found[2], mark=None, at_most_one=True)
    value = 1.0 if found[1] in (">", "≥") and 0 <= number <= 1 else float(number)
    return PValue(value, number=number, is_bound=bool(found[1]), has_stars=bare != cell)


def parse_list(cell: str) -> list[float]:
    """Values set apart by spaces, semicolons or bars, or else by commas."""
    text = cell.strip("[]() ")
    parts = re.split(r",?\s+|\s*[;|]\s*", text) if re.search(r"[\s;|]", text) else text.split(",")
    return [parse_number(part, mark=None, at_most_one=True) for part in parts]
