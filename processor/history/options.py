"""What a user can say about a file to settle what is ambiguous in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReadOptions:
    stream: str = "default"
    columns: Mapping[str, str] = field(default_factory=dict)  # A field's header. An empty one turns the field off.
    date_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    warn: Callable[[str], None] = lambda message: None


class BadCell(Exception):
    """Says what is wrong with a cell and what settles it. The reader adds the row and the column."""
