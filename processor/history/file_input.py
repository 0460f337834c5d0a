"""An event from a file, ready to send."""

from typing import NamedTuple

from processor.engine.events import Event


class Input(NamedTuple):
    event: Event
    data: bytes
    number: int = 0  # Of its row or line. 0 if a flag gave it.
    unit: str = "row"
