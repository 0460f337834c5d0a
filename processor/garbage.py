"""The garbage collector's setting for work on many events."""

import gc


def collect_rarely() -> None:
    """A batch makes many objects and almost no cycles, so frequent collections would only cost time."""
    gc.set_threshold(1_000_000, 20, 100)
