"""What the metrics need to know of a batch's records, so that the records themselves need not be kept."""

from collections import defaultdict
from collections.abc import Iterable

from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress, Record


class Tally:
    def __init__(self) -> None:
        self.levels = 0
        self.corrections = 0
        self.outcomes: defaultdict[str, int] = defaultdict(int)
        self.notices: defaultdict[str, int] = defaultdict(int)
        self.advice: defaultdict[str, int] = defaultdict(int)
        self.wealth: dict[str, float | None] = {}  # Each stream's latest.
        self.level: dict[str, float] = {}

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            if type(record) is LevelAssigned:
                self.levels += 1
                self.wealth[record.stream] = record.wealth
                if record.level is not None:
                    self.level[record.stream] = record.level
            elif type(record) is Decision:
                self.outcomes[record.outcome] += 1
                self.wealth[record.stream] = record.wealth
                if record.wealth is None and record.level is not None:
                    self.level[record.stream] = record.level
            elif type(record) is Notice:
                self.notices[record.code] += 1
            elif type(record) is Progress and record.outcome is None:
                self.advice[record.advice] += 1
            elif type(record) is Correction:
                self.corrections += 1
                self.wealth[record.stream] = record.wealth
