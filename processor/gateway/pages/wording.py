"""Numbers, times and names as the pages spell them."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Final

from processor.gateway.explanation import digits_to_tell_apart
from processor.text import counted
from processor.times import DAY, HOUR, MINUTE, iso_time

NOTHING: Final = "–"
_WEB_ADDRESS: Final = re.compile(r"https?://[!-~]+")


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


class Names:
    """Labels can give people's names for an experiment, its variants and its metrics, and a link to its home."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels

    @property
    def title(self) -> str | None:
        return self._labels.get("name", "").strip() or None

    @property
    def link(self) -> str | None:
        link = self._labels.get("link", "")
        return link if _WEB_ADDRESS.fullmatch(link) else None

    @property
    def other_labels(self) -> dict[str, str]:
        shown = {"name": self.title, "link": self.link}
        return {
            name: value
            for name, value in self._labels.items()
            if not (shown.get(name) or name.startswith(("variant.", "metric.")))
        }

    def variant(self, name: str) -> str:
        return self._name("variant.", name)

    def metric(self, name: str) -> str:
        return self._name("metric.", name)

    def _name(self, prefix: str, name: str) -> str:
        """Two of one name would leave open which to ship."""
        given = self._labels.get(prefix + name, "").strip()
        alike = [key for key, value in self._labels.items() if key.startswith(prefix) and value.strip() == given]
        if not given:
            return name
        return given if len(alike) == 1 else f"{given} ({name})"
