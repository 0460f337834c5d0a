"""Noticing that topics were made again, without asking for their ids all the time.

confluent-kafka leaks about 100 bytes for each topic that it describes, which once a second is 40 MB a day.
"""

import time
from collections.abc import Callable, Mapping
from typing import Final

from processor.cluster.admin import Offsets

_LONGEST_WAIT_SECONDS: Final = 300.0


class TopicWatch:
    """It asks again unless the last look at the topics' ends went well, and otherwise ever more rarely."""

    def __init__(self, ask: Callable[[], Mapping[str, str]], on_answer: Callable[[Mapping[str, str]], None]) -> None:
        self._ask = ask
        self._on_answer = on_answer
        self._ids: Mapping[str, str] = {}
        self._ends: Offsets = {}
        self._went_well = False
        self._calm_since = 0.0
        self._due_at = 0.0

    def ids(self) -> Mapping[str, str]:
        now = time.monotonic()
        if not self._went_well:
            self._calm_since = now
            self._due_at = now
        self._went_well = False
        if now >= self._due_at:
            self._ids = self._ask()
            self._on_answer(self._ids)
            self._due_at = now + min(now - self._calm_since, _LONGEST_WAIT_SECONDS)
        return self._ids

    def note_ends(self, ends: Offsets) -> None:
        """A topic that is made again is first missing, and then shorter."""
        self._went_well = all(end >= self._ends.get(place, 0) for place, end in ends.items())
        self._ends = ends
