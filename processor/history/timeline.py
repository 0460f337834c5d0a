"""When a history's tests start and end, and so the order of their events."""

from collections import defaultdict
from collections.abc import Iterator
from math import inf

from processor.errors import FdrstreamError
from processor.history.cells import Cells, required
from processor.history.dates import DateReader
from processor.history.numbers import is_missing
from processor.history.options import ReadOptions
from processor.history.schedule import by_time, interleave
from processor.text import quoted


class Timeline:
    """`starts` and `ends` are by row, and empty without their columns.

    `order` has each event as its row's place in the table, and whether the test is finishing.
    """

    def __init__(self, cells: Cells, streams: list[str], options: ReadOptions) -> None:
        self._cells = cells
        self._streams = streams
        _check_columns(cells)
        fields = [field for field in ("started_at", "finished_at") if field in cells.columns]
        dates = DateReader((cells.text_of(row, field) for row in cells.rows for field in fields), options)
        self.starts = cells.parsed("started_at", lambda cell: dates.milliseconds(required(cell)))
        self.ends = cells.parsed("finished_at", lambda cell: None if is_missing(cell) else dates.milliseconds(cell))
        self._check_ends()
        self.order = list(self._by_time() if self.ends else self._by_starts())

    def _check_ends(self) -> None:
        for row, start, end in zip(self._cells.rows, self.starts, self.ends, strict=False):
            if end is not None and end < start:
                began = quoted(self._cells.text_of(row, "started_at"))
                problem = f"is before the start, {began}; correct it, or check --date-format"
                raise self._cells.error(row, field="finished_at", problem=problem)

    def _by_time(self) -> Iterator[tuple[int, bool]]:
        return by_time(self.starts, [inf if end is None else end for end in self.ends])

    def _by_starts(self) -> Iterator[tuple[int, bool]]:
        """Without end times, a test finishes right after some start: by default its own."""
        rows = list(range(len(self._streams)))
        if self.starts:
            rows.sort(key=self.starts.__getitem__)
        if decision_times := self._cells.values("decision_times"):
            finish_after = self._at_decision_times(rows, decision_times)
        elif batches := self._cells.values("batch"):
            finish_after = self._with_their_batches(rows, batches)
        else:
            finish_after = list(range(len(rows)))
        return ((rows[turn], finishing) for turn, finishing in interleave(finish_after))

    def _at_decision_times(self, rows: list[int], decision_times: list[int | None]) -> list[int]:
        """A decision time counts the starts in the test's own stream."""
        turns_by_stream: defaultdict[str, list[int]] = defaultdict(list)
        for turn, row in enumerate(rows):
            turns_by_stream[self._streams[row]].append(turn)
        finish_after = [0] * len(rows)
        for turns in turns_by_stream.values():
            for index, turn in enumerate(turns, 1):
                last = decision_times[rows[turn]]
                if last is None or last < index:
                    problem = f"must be at least {index}, the test's own place in its stream"
                    raise self._cells.error(self._cells.rows[rows[turn]], field="decision_times", problem=problem)
                finish_after[turn] = turns[min(last, len(turns)) - 1]
        return finish_after

    def _with_their_batches(self, rows: list[int], batches: list[str | None]) -> list[int]:
        last_turn = {(self._streams[row], batches[row]): turn for turn, row in enumerate(rows)}
        return [last_turn[self._streams[row], batches[row]] if batches[row] else turn for turn, row in enumerate(rows)]


def _check_columns(cells: Cells) -> None:
    if "finished_at" not in cells.columns:
        return
    if "started_at" not in cells.columns:
        raise FdrstreamError("the history has end times but no start times; name them with --column started_at=HEADER")
    if "decision_times" in cells.columns:
        raise FdrstreamError("the history has both end times and decision.times; drop one, as in --column finished_at=")
