"""Numbers and times as people read them."""

from collections.abc import Iterable
from decimal import Decimal
from math import floor, log10
from typing import Final

from processor.common.text import counted
from processor.common.times import DAY, HOUR, MINUTE, iso_time

NOTHING: Final = "–"
_MOST_DIGITS: Final = 15


def figure(value: float | None, digits: int = 3) -> str:
    """With an exponent only where the zeros could not be counted."""
    if value is None:
        return NOTHING
    rounded = f"{value:.{digits}g}"
    return (f"{Decimal(rounded):,f}" if 1e-7 <= abs(value) < 1e12 else rounded).replace("-", "−")


def signed(value: float | None, digits: int = 3) -> str:
    return ("+" if value and value > 0 else "") + figure(value, digits)


def percent(share: float | None, digits: int = 3) -> str:
    return NOTHING if share is None else f"{figure(100 * share, digits)}%"


def lift(share: float | None) -> str:
    return NOTHING if share is None else f"{signed(100 * share)}%"


def large_count(count: int) -> str:
    for unit, name in ((10**12, "trillion"), (10**9, "billion"), (10**6, "million")):
        if count >= unit:
            return f"{figure(count / unit)} {name}"
    return f"{count:,}"


def roughly(count: float) -> str:
    """A whole number, to two digits."""
    return figure(max(1, round(count)), digits=2)


def digits_to_show(difference: float, between: Iterable[float], least: int = 3) -> int:
    """So many that two of the difference's own digits can be read from the numbers."""
    largest = max(map(abs, between))
    if not (difference and largest):
        return least
    return min(max(least, floor(log10(largest)) - floor(log10(abs(difference))) + 2), _MOST_DIGITS)


def signed_range(low: float, high: float, unit: str = "") -> str:
    digits = digits_to_show(high - low, between=(low, high))
    return f"{signed(low, digits)}{unit} to {signed(high, digits)}{unit}"


def side_by_side(first: float, second: float) -> tuple[str, str]:
    """Never the same text for different numbers."""
    digits = next((digits for digits in range(3, 18) if f"{first:.{digits}g}" != f"{second:.{digits}g}"), 3)
    return figure(first, digits), figure(second, digits)


def moment(milliseconds: int | None) -> str:
    try:
        return NOTHING if milliseconds is None else iso_time(milliseconds)[:16].replace("T", " ")
    except OverflowError:
        return NOTHING


def day(milliseconds: int | None) -> str:
    return moment(milliseconds)[:10]


def span(milliseconds: float) -> str:
    for unit, name in ((DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")):
        if milliseconds >= 2 * unit:
            return counted(round(milliseconds / unit), name)
    return counted(round(milliseconds / 1000), "second")
