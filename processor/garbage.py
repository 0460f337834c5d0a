"""The garbage collector's settings for work on many events."""

import ctypes
import gc
import sys


def collect_rarely() -> None:
    """A batch makes many objects and almost no cycles, so frequent collections would only cost time."""
    gc.set_threshold(1_000_000, 20, 100)


def give_memory_back() -> None:
    """Collect all, and have glibc return the holes in each thread's heap, which other threads cannot reuse."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
