"""Trying again."""

import random
import time
from collections.abc import Callable, Iterable, Iterator
from math import inf
from typing import Final, TypeVar

from processor.common.errors import Unavailable

T = TypeVar("T")
_LONGEST_BACK_OFF_SECONDS: Final = 300.0


class Busy(Unavailable):
    """The service asked for a wait before the next try."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


def back_offs() -> Iterator[float]:
    seconds = 1.0
    while True:
        yield seconds * random.uniform(0.5, 1)
        seconds = min(2 * seconds, _LONGEST_BACK_OFF_SECONDS)


def retry(
    work: Callable[[], T],
    waits: Iterable[float],
    seconds: float = inf,
    when: Callable[[Exception], bool] = lambda error: isinstance(error, Unavailable),
    on_retry: Callable[[Exception, float], object] | None = None,
) -> T:
    """Blocks until the work succeeds. Its error is raised once the waits have run out, or `seconds` have passed."""
    deadline = time.monotonic() + seconds
    for wait in waits:
        try:
            return work()
        except Exception as error:
            if not when(error) or time.monotonic() >= deadline:
                raise
            pause = max(wait, error.seconds) if isinstance(error, Busy) else wait
            if on_retry:
                on_retry(error, pause)
        time.sleep(pause)
    return work()
