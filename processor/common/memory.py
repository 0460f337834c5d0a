"""The garbage collector's and the allocator's settings, for work on many events."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

_M_ARENA_MAX: Final = -8  # From glibc's malloc.h.


def collect_rarely() -> None:
    """A batch makes many objects and almost no cycles, so frequent collections would only cost time."""
    gc.set_threshold(1_000_000, 20, 100)


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """The same for a while, in a process that otherwise makes many cycles."""
    before = gc.get_threshold()
    collect_rarely()
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _call_glibc(name: str, *arguments: int) -> None:
    """Other C libraries lack these functions, and do not need them."""
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def share_one_heap() -> None:
    """Call it before any thread starts.

    glibc gives threads heaps of their own, and each stays near its peak. Kafka clients start new threads after every
    outage, so the process would grow with each, although it holds no more.
    """
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def trim_heap() -> None:
    _call_glibc("malloc_trim", 0)


def give_memory_back() -> None:
    gc.collect()
    trim_heap()
