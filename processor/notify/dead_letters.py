"""Messages that the receiver refused, kept in a file of JSON Lines so that the rest can go on."""

import os
from collections.abc import Iterator
from pathlib import Path

from msgspec import DecodeError, json, structs

from processor.common.errors import FdrstreamError
from processor.notify.messages import Outgoing


def add_dead_letter(path: Path, message: Outgoing, refusal: str) -> None:
    """It is on disk when this returns."""
    with path.open("a+b") as file:
        file.seek(max(0, file.tell() - 1))
        after_half_a_line = file.read(1) not in (b"", b"\n")
        file.write(b"\n" * after_half_a_line + json.encode(structs.asdict(message) | {"refusal": refusal}) + b"\n")
        file.flush()
        os.fsync(file.fileno())


def dead_letters(path: Path) -> Iterator[Outgoing]:
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                if line.strip():
                    yield json.decode(line, type=Outgoing)
            except DecodeError as error:
                raise FdrstreamError(f"line {number} of {path} is no message that was set aside: {error}") from None
