"""Data to standard output; progress and remarks to standard error."""

import csv
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Final, TextIO

from processor.common.progress import Progress
from processor.common.text import inert_cell, printable, table, utf16_escape

_LINES_AT_ONCE: Final = 1000


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    print_lines(table(header, rows, text_columns))


def print_lines(lines: Iterator[str]) -> None:
    while some := list(islice(lines, _LINES_AT_ONCE)):
        print("\n".join(some))


def write_csv(header: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None) -> None:
    sys.stdout.reconfigure(encoding="utf-8")  # type: ignore[union-attr]
    writer = csv.writer(file or sys.stdout, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([inert_cell(printable(cell)) if isinstance(cell, str) else cell for cell in row])


def print_json(line: bytes) -> None:
    """JSON escapes only the first 32 control characters, and a terminal obeys others too."""
    if not line.isascii() or b"\x7f" in line:
        line = "".join(char if char.isprintable() else utf16_escape(char) for char in line.decode()).encode()
    sys.stdout.buffer.write(line + b"\n")


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Appears with the first update. Where there is no terminal, it is a line at each quarter."""
    with ExitStack() as stack:
        show: Progress | None = None

        def update(done: int, total: int) -> None:
            nonlocal show
            if show is None:
                show = _bar(description, stack) if sys.stderr.isatty() else _lines(description)
            show(done, total)

        yield update


def _bar(description: str, stack: ExitStack) -> Progress:
    from rich.console import Console
    from rich.progress import Progress as Bar

    bar = stack.enter_context(Bar(console=Console(stderr=True), transient=True, redirect_stdout=False))
    task = bar.add_task(description)
    return lambda done, total: bar.update(task, completed=done, total=total)


def _lines(description: str) -> Progress:
    from time import monotonic

    said_at = monotonic()
    said_quarter = 0

    def show(done: int, total: int) -> None:
        nonlocal said_at, said_quarter
        if total and 4 * done // total > said_quarter and monotonic() - said_at > 1:
            said_at = monotonic()
            said_quarter = 4 * done // total
            say(f"{description}: {done / total:.0%}")

    return show
