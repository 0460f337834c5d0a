"""One stream's totals, and the points of its charts."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple

from processor.engine.records import Decision, LevelAssigned
from processor.procedures.rule import ABANDONED, DISCOVERY

CHART_POINTS: Final = 300


class Point(NamedTuple):
    seq: int
    time: int | None
    wealth: float | None
    level: float | None
    discoveries: int | None


class Downsampled:
    """Evenly spaced points of a series of any length, and always its last."""

    def __init__(self) -> None:
        self._kept: list[Point] = []
        self._last: list[Point] = []
        self._seen = 0
        self._stride = 1

    def add(self, point: Point) -> None:
        self._last = [point] if self._seen % self._stride else []
        if not self._last:
            self._kept.append(point)
            if len(self._kept) > CHART_POINTS:
                self._kept = self._kept[::2]
                self._stride *= 2
        self._seen += 1

    def points(self) -> list[dict[str, Any]]:
        return [point._asdict() for point in self._kept + self._last]


@dataclass
class StreamView:
    latest: LevelAssigned | Decision
    tests: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    false_discovery_bound: int | None = None
    levels: Downsampled = field(default_factory=Downsampled)
    decisions: Downsampled = field(default_factory=Downsampled)

    def add(self, record: LevelAssigned | Decision) -> None:
        self.tests = max(self.tests, record.index)
        if record.seq > self.latest.seq:
            self.latest = record
        point = Point(seq=record.seq, time=record.time, wealth=record.wealth, level=record.level, discoveries=None)
        if isinstance(record, LevelAssigned):
            self.levels.add(point)
        else:
            self.decisions.add(point._replace(discoveries=record.discoveries))
            self.outcomes[record.outcome] += 1
            self.false_discovery_bound = record.false_discovery_bound

    def summary(self) -> dict[str, Any]:
        return {
            "stream": self.latest.stream,
            "procedure": self.latest.procedure,
            "alpha": self.latest.alpha,
            "wealth": self.latest.wealth,
            "tests": self.tests,
            "undecided": self.tests - self.outcomes.total(),
            "discoveries": self.outcomes[DISCOVERY],
            "abandoned": self.outcomes[ABANDONED],
            "false_discovery_bound": self.false_discovery_bound,
        }

    def with_charts(self) -> dict[str, Any]:
        return self.summary() | {"levels": self.levels.points(), "decisions": self.decisions.points()}
