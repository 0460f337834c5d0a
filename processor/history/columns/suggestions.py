"""The flags for columns whose headers are not known, and look as if they could serve."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Final

from processor.history.columns.dates import DateReader
from processor.history.columns.header_names import column_flag
from processor.history.columns.numbers import is_missing, parse_number, parse_p_value
from processor.history.columns.spelling import plain, words_of
from processor.history.read_options import BadCell, ReadOptions

Body = Sequence[Sequence[str]]

_ADJUSTED: Final = re.compile(r"adj|fdr|bonf|holm|corrected|srm")
_EFFECT: Final = re.compile(r"effect|lift|delta|diff|change|estimate|logfc|coef")
_NOT_THE_EFFECT: Final = frozenset({"ci", "lower", "upper", "low", "high", "se", "std", "error", "min", "max", "size"})
_STARTS: Final = frozenset({"start", "started", "begin", "began", "launch", "launched"})
_ENDS: Final = frozenset({"end", "ended", "stop", "stopped", "finish", "finished", "concluded", "completed"})


def could_be_p_values(header: str) -> bool:
    words = words_of(header)
    return len(words) < 8 and ("pval" in plain(header) or "p" in words or "sig" in words or words[:1] == ("pr",))


def _could_be_effects(header: str) -> bool:
    named = _EFFECT.search(plain(header)) and _NOT_THE_EFFECT.isdisjoint(words_of(header))
    return bool(named) and not could_be_p_values(header)


def _is_probability(cell: str) -> bool:
    return 0 <= parse_p_value(cell).value <= 1


def _is_number(cell: str) -> bool:
    return parse_number(cell, mark=".") is not None


def _is_date(cell: str) -> bool:
    return (
        DateReader([cell], ReadOptions(date_format="day-first" if _is_either_way(cell) else None)).milliseconds(cell)
        > 0
    )


def _is_either_way(cell: str) -> bool:
    found = re.match(r"(\d\d?)[/-](\d\d?)[/-]", cell)
    return found is not None and max(int(found[1]), int(found[2])) <= 12


_LIKELY: Final[dict[str, tuple[Callable[[str], bool], Callable[[str], bool]]]] = {
    "p_value": (could_be_p_values, _is_probability),
    "effect": (_could_be_effects, _is_number),
    "started_at": (lambda header: not _STARTS.isdisjoint(words_of(header)), _is_date),
    "finished_at": (lambda header: not _ENDS.isdisjoint(words_of(header)), _is_date),
}


def _fits(body: Body, place: int, test: Callable[[str], bool]) -> bool:
    """Most cells must, since a table can have a row of units."""
    cells = [row[place] for row in body if place < len(row) and not is_missing(row[place])]
    fitting = 0
    for cell in cells:
        with suppress(BadCell):
            fitting += test(cell)
    return 2 * fitting > len(cells)


def likely_columns(field: str, header: Sequence[str], body: Body, used: Collection[int] = ()) -> list[int]:
    """The likeliest first."""
    by_header, by_cell = _LIKELY[field]
    places = [place for place, cell in enumerate(header) if place not in used and by_header(cell)]
    fitting = [place for place in places if _fits(body, place, by_cell)]
    return sorted(fitting, key=lambda place: bool(_ADJUSTED.search(plain(header[place]))))


def likely_flags(header: Sequence[str], body: Body, found: Collection[str], used: Collection[int]) -> dict[str, str]:
    """For those fields that are not `found`."""
    flags = {}
    for field in _LIKELY:
        if field not in found and (places := likely_columns(field, header, body, used)):
            flags[field] = column_flag(field, header[places[0]])
    if "started_at" not in {*found, *flags}:
        flags.pop("finished_at", None)
    return flags
