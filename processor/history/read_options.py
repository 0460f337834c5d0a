"""What a user can say about a file to settle what is ambiguous in it, and how the reader answers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Final, Literal

EVERY_METRIC: Final = ""  # The key in `goals` of a direction that names no metric.
EVERY_ARM: Final = ""  # The key in `traffic` of an even split.
_MOST_NAMED: Final = 10

Warn = Callable[[str], None]
RowKind = Literal["totals", "per-user", "daily", "cumulative"]


def ignore(message: str) -> None:
    pass


@dataclass(frozen=True)
class ReadOptions:
    """`warn` hears of each guess and of all that is left out. `note` hears plain facts, such as the file's format."""

    stream: str = "default"
    columns: Mapping[str, str] = field(default_factory=dict)  # A field's header. An empty one turns the field off.
    date_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    member: str | None = None
    goals: Mapping[str, str] = field(default_factory=dict)  # Each metric's good direction.
    guardrails: Mapping[str, str] = field(default_factory=dict)
    controls: tuple[str, ...] = ()
    ignored_arms: tuple[str, ...] = ()
    kept_arms: tuple[str, ...] = ()  # Variants, whatever their names suggest.
    rows: RowKind = "totals"
    traffic: Mapping[str, float] = field(default_factory=dict)  # Each arm's designed weight.
    margins: Mapping[str, float] = field(default_factory=dict)
    max_count: int | None = None
    shuffle: int | None = None
    keep_order: bool = False
    backfill: bool = False
    warn: Warn = ignore
    note: Warn = ignore

    @property
    def names_metrics(self) -> bool:
        return bool(self.goals or self.guardrails)

    @property
    def asks_for_plans(self) -> bool:
        return bool(self.names_metrics or self.traffic or self.margins or self.max_count or self.rows != "totals")

    @property
    def takes_every_metric(self) -> bool:
        return not self.goals or EVERY_METRIC in self.goals

    @property
    def has_periods(self) -> bool:
        return self.rows in ("daily", "cumulative")


class BadCell(Exception):
    """Says what is wrong with a cell and what settles it. The reader adds the row and the column."""


def some_of(names: Iterable[str]) -> str:
    """Only the first few, with commas between."""
    first = list(islice(names, _MOST_NAMED + 1))
    return ", ".join(first[:_MOST_NAMED]) + (", …" if len(first) > _MOST_NAMED else "")


def listed(numbers: Iterable[int], unit: str = "row") -> str:
    """As in "rows 2, 5"."""
    names = some_of(map(str, numbers))
    return f"{unit}s {names}" if "," in names else f"{unit} {names}"
