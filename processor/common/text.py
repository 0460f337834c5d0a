"""Users' text, made safe for a terminal or a spreadsheet, and plain tables."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import cast


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def utf16_escape(char: str) -> str:
    """A character as JSON and Java's properties spell it."""
    units = char.encode("utf-16-be").hex(" ", 2).split()
    return "".join(f"\\u{unit}" for unit in units)


def quoted(value: object, width: int = 60) -> str:
    """A short quotation of a user's value, for a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 1] + "…"


def inert_cell(text: str) -> str:
    """The text as a CSV cell that no spreadsheet evaluates."""
    return "'" + text if text[:1] in ("\t", "\r", "\n") or text.lstrip()[:1] in ("=", "+", "-", "@") else text


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else printable(str(value))


def _column(values: Sequence[object]) -> Iterable[str]:
    """Most columns have one type, and a long one is far quicker to write as a whole."""
    kinds = set(map(type, values))
    if kinds == {float}:
        return map("%.4g".__mod__, values)
    if kinds == {int}:
        return map({value: f"{value:,}" for value in set(values)}.__getitem__, values)
    if kinds == {str} and "".join(texts := cast(Sequence[str], values)).isprintable():
        return texts
    return map(_cell, values)


def lines_of(columns: Iterable[tuple[str, Sequence[object]]], text_columns: int) -> Iterator[str]:
    """An aligned table, from each column's name and values. The first `text_columns` align left, and the rest right."""
    aligned = []
    for place, (name, values) in enumerate(columns):
        cells = [name, *_column(values)]
        width = min(60, max(map(len, cells)))
        aligned.append(map(str.ljust if place < text_columns else str.rjust, cells, repeat(width)))
    return map(str.rstrip, map("  ".join, zip(*aligned, strict=True)))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> Iterator[str]:
    return lines_of(((str(name), values) for name, *values in zip(header, *rows, strict=True)), text_columns)
