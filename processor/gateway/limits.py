"""What the server takes on. docs/gateway.md states each."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from processor.gateway.problems import Problem

MAX_CONNECTIONS: Final = 4096
MAX_WAITING_WRITES: Final = 1000
MAX_WAITING_POLLS: Final = 1000
MAX_WAITING_QUERIES: Final = 256
MAX_EXPORTS: Final = 4
MAX_LINE_BYTES: Final = 32 * 1024  # A feed's cursor grows with the partitions.
MAX_PAGE: Final = 500
MAX_UNSENT_BYTES: Final = 64 * 2**20  # Of large answers that their callers have not taken yet.
LARGE_ANSWER_BYTES: Final = 2**15
MAX_POLL_SECONDS: Final = 60
LONGEST_POLL_SECONDS: Final = 50  # Proxies and load balancers commonly give up after 60.
SLOW_CLIENT_SECONDS: Final = 10.0  # For the headers, for the body, and for taking a part of the answer.
IDLE_SECONDS: Final = 75.0


class ConcurrencyLimit:
    """So many requests of one kind, or bytes, may wait at once. The next is turned away."""

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.waiting = 0
        self._size = size

    @contextmanager
    def taken(self, count: int = 1) -> Iterator[None]:
        if self.waiting >= self._size:
            raise Problem(
                "overloaded", f"{self._size:,} {self.name} are under way, so nothing was done; try again soon"
            )
        self.waiting += count
        try:
            yield
        finally:
            self.waiting -= count
