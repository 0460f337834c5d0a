"""Where a stream's levels are going."""

import sqlite3
from math import log
from typing import Final

from processor.gateway.model.overview import level_of_test
from processor.gateway.model.stream_totals import StreamTotals

_STEADY_WITHIN: Final = 1.25
_FEWEST_FOR_A_TREND: Final = 8
_SPARK_WIDTH: Final = 64
_SPARK_HEIGHT: Final = 18


def trend_of(sql: sqlite3.Connection, stream: StreamTotals) -> str | None:
    """The latest level against that of a quarter of the stream's tests ago."""
    now = stream.latest_level
    if now is None or stream.latest_level_index < _FEWEST_FOR_A_TREND:
        return None
    then = level_of_test(sql, stream.name, number=3 * stream.latest_level_index // 4)
    if then is None:
        return None
    if now > _STEADY_WITHIN * then:
        return "rising"
    return "falling" if _STEADY_WITHIN * now < then else "steady"


def sparkline(stream: StreamTotals) -> str:
    """The points of a line of its levels, on a log scale that spans at least a factor of four."""
    levels = stream.levels | {stream.latest_level_index: stream.latest_level or 0}
    logs = {index: log(level) for index, level in sorted(levels.items()) if level > 0}
    if len(logs) < 2:
        return ""
    middle = (max(logs.values()) + min(logs.values())) / 2
    height = max(2 * (max(logs.values()) - middle), log(4))
    return " ".join(
        f"{_SPARK_WIDTH * index // stream.tests},{round(_SPARK_HEIGHT * (0.5 - (value - middle) / height))}"
        for index, value in logs.items()
    )
