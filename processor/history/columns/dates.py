"""Dates and times as people save them."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from typing import Final
from zoneinfo import ZoneInfo

from processor.common.errors import FdrstreamError
from processor.common.times import EPOCH, epoch_milliseconds
from processor.history.read_options import BadCell, ReadOptions

_DAY_AND_MONTH: Final = re.compile(r"(?<![\d:./-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
_NUMBER: Final = re.compile(r"\d+([.,]\d+)?")
_EXCEL_EPOCH: Final = datetime(1899, 12, 30)
_NUMERIC_FORMATS: Final = {
    "excel": lambda number: _EXCEL_EPOCH + timedelta(milliseconds=round(number * 86_400) * 1000),
    "epoch-s": lambda number: EPOCH + timedelta(seconds=number),
    "epoch-ms": lambda number: EPOCH + timedelta(milliseconds=number),
    "epoch-us": lambda number: EPOCH + timedelta(milliseconds=round(number / 1e3)),
    "epoch-ns": lambda number: EPOCH + timedelta(milliseconds=round(number / 1e6)),
}
_CLEAR_RANGES: Final = {
    "excel": (25_569, 80_000),
    "epoch-s": (1e8, 1e10),
    "epoch-ms": (1e11, 1e13),
    "epoch-us": (1e14, 1e16),
    "epoch-ns": (1e17, 1e19),
}
# Only abbreviations with one common meaning. CST, IST and BST each have several.
_ZONE_HOURS: Final = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "SGT": 8,
    "HKT": 8,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_HINT: Final = "pass --date-format, such as '%d/%m/%Y %H:%M'"


def _zone(name: str) -> tzinfo | None:
    with suppress(ValueError):
        return datetime.strptime(name, "%z").tzinfo
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None


class DateReader:
    """Reads the times of one file, which must all put day and month in the same order."""

    def __init__(self, cells: Iterable[str], options: ReadOptions) -> None:
        self._format = options.date_format
        self._zone = _zone(options.timezone) if options.timezone else None
        if options.timezone and not self._zone:
            raise FdrstreamError(f"--timezone {options.timezone} is unknown; use a name like Europe/Berlin, or +01:00")
        self._day_first = {"day-first": True, "month-first": False}.get(self._format or "")
        self._has_zones: bool | None = None
        if self._format is None:
            found = [match for match in map(_DAY_AND_MONTH.search, cells) if match]
            settling = (int(match[1]) > 12 for match in found if max(int(match[1]), int(match[3])) > 12)
            self._day_first = next(settling, None)

    def milliseconds(self, cell: str) -> int:
        try:
            moment = self._parse(cell)
        except (ValueError, OverflowError):
            raise BadCell(
                f"does not fit --date-format {self._format}" if self._format else f"is not a date; {_HINT}"
            ) from None
        if self._zone is None:
            if self._has_zones not in (None, moment.tzinfo is not None):
                raise BadCell("mixes times with and without a zone; pass --timezone for those without")
            self._has_zones = moment.tzinfo is not None
        return epoch_milliseconds(moment if moment.tzinfo else moment.replace(tzinfo=self._zone or UTC))

    def is_a_whole_day(self, cell: str) -> bool:
        """A workbook keeps a date as its midnight, so that counts as having no time."""
        return self._parse(cell).time() == time()

    def _parse(self, cell: str) -> datetime:
        if self._format and "%" in self._format:
            return datetime.strptime(cell, self._format)
        if _NUMBER.fullmatch(cell):
            return self._from_number(cell)
        with suppress(ValueError):
            return datetime.fromisoformat(cell)
        zone = None
        if named := re.search(r"[ \[(]+([A-Za-z_]+/[A-Za-z_/-]+)[\])]?$", cell):
            if not (zone := _zone(named[1])):
                raise BadCell("has an unknown time zone; write its offset, such as +01:00")
            cell = cell[: named.start()]
        moment = self._from_words(_DAY_AND_MONTH.sub(self._year_first, cell))
        return moment if moment.tzinfo else moment.replace(tzinfo=zone)

    def _from_number(self, cell: str) -> datetime:
        number = float(cell.replace(",", "."))
        if self._format in _NUMERIC_FORMATS:
            return _NUMERIC_FORMATS[self._format](number)
        if re.fullmatch(r"(19|20)\d{6}(\d{6})?", cell):
            return datetime.strptime(cell, "%Y%m%d%H%M%S" if len(cell) > 8 else "%Y%m%d")
        for name, (low, high) in _CLEAR_RANGES.items():
            if low <= number < high:
                return _NUMERIC_FORMATS[name](number)
        raise BadCell("is a number that is no clear date; pass --date-format epoch-s, epoch-ms or excel")

    def _year_first(self, match: re.Match[str]) -> str:
        first = int(match[1])
        second = int(match[3])
        year = int(match[4])
        day_first = self._day_first
        if day_first is None:
            if match[2] != "." and first != second:  # With dots, the day comes first wherever they are used.
                raise BadCell("may have the day or the month first; pass --date-format day-first or month-first")
            day_first = True
        day, month = (first, second) if day_first else (second, first)
        if month > 12:
            raise BadCell("has day and month in another order than the rest of the file; write all dates one way")
        if len(match[4]) == 2:
            year += 2000 if year < 69 else 1900
        return f"{year:04}-{month:02}-{day:02}"

    def _from_words(self, text: str) -> datetime:
        from dateutil import parser

        def zone(name: str | None, offset: int | None) -> tzinfo | None:
            if offset is None and name and name not in _ZONE_HOURS:
                raise BadCell(
                    f"has the zone {name}, which is unknown or has several meanings; write its offset instead"
                )
            if offset is None:
                return timezone(timedelta(hours=_ZONE_HOURS[name])) if name else None
            return timezone(timedelta(seconds=offset))

        # dateutil gives GMT+2 the opposite sign, as POSIX does and people do not.
        text = re.sub(r"\s*(?:GMT|UTC)(?=[-+]\d)| \([A-Za-z ]+\)$", " ", text)
        with warnings.catch_warnings(action="ignore"):
            one, other = (parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=zone) for n in (4, 8))
        if one != other:
            raise BadCell(f"lacks a day, a month or a year; complete it, or {_HINT}")
        return one
