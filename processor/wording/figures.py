"""Numbers and times as people read them."""

from decimal import Decimal
from typing import Final

from processor.text import counted
from processor.times import DAY, HOUR, MINUTE, iso_time

NOTHING: Final = "–"


def figure(value: float | None, digits: int = 3) -> str:
    """With an exponent only where the zeros could not be counted."""
    if value is None:
        return NOTHING
    rounded = f"{value:.{digits}g}"
    return (f"{Decimal(rounded):,f}" if 1e-7 <= abs(value) < 1e12 else rounded).replace("-", "−")


def signed(value: float | None) -> str:
    return ("+" if value and value > 0 else "") + figure(value)


def percent(share: float | None) -> str:
    return NOTHING if share is None else f"{figure(100 * share)}%"


def digits_to_tell_apart(first: float, second: float) -> int:
    return next((digits for digits in range(3, 18) if f"{first:.{digits}g}" != f"{second:.{digits}g}"), 3)


def side_by_side(first: float, second: float) -> tuple[str, str]:
    """Never the same text for different numbers."""
    digits = digits_to_tell_apart(first, second)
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
