"""What a user can say about a file to settle what is ambiguous in it, and how the reader answers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Final

EVERY_METRIC: Final = ""  # The key in `goals` of a direction that names no metric.
_ROWS_NAMED: Final = 10

Warn = Callable[[str], None]


def ignore(message: str) -> None:
    pass


@dataclass(frozen=True)
class ReadOptions:
    """`warn` hears of each guess and of all that is left out. `note` hears the plain facts of how the file was read."""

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
    shuffle: int | None = None
    keep_order: bool = False
    backfill: bool = False
    warn: Warn = ignore
    note: Warn = ignore

    @property
    def names_metrics(self) -> bool:
        return bool(self.goals or self.guardrails)


class BadCell(Exception):
    """Says what is wrong with a cell and what settles it. The reader adds the row and the column."""


def listed(numbers: Iterable[int], unit: str = "row") -> str:
    """As in "rows 2, 5". Only the first few are named."""
    first = list(islice(numbers, _ROWS_NAMED + 1))
    names = ", ".join(map(str, first[:_ROWS_NAMED])) + (", …" if len(first) > _ROWS_NAMED else "")
    return f"{unit} {names}" if len(first) == 1 else f"{unit}s {names}"
