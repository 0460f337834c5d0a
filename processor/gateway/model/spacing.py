"""Which of many records a chart shows."""

from typing import Final

CHART_POINTS: Final = 300


def spaced(count: int) -> list[int]:
    """Evenly spaced numbers from 1, and always the last."""
    stride = 1
    while count > stride * CHART_POINTS:
        stride *= 2
    return sorted({*range(1, count + 1, stride), count})
