"""What became of each event that `publish` sent, by its row in the file."""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Final, NamedTuple

from processor.common.text import counted
from processor.engine.events import Configuration, Look
from processor.engine.records import Notice
from processor.history.file_input import Input
from processor.outcomes.causes import notice_cause
from processor.procedures.inputs import Design

_REFUSALS_LISTED_SINGLY: Final = 20


class RefusedRow(NamedTuple):
    number: int
    code: str
    message: str
    name: str


class _Sent:
    """One partition's events, in the order of their sending. A file can have millions, so little is kept of each."""

    def __init__(self) -> None:
        self.numbers = array("q")
        self.is_past = bytearray()
        self.audible = 0  # How many there are, up to the last that is sure to get a record.


class Receipt:
    def __init__(self) -> None:
        self._sent: defaultdict[int, _Sent] = defaultdict(_Sent)
        self._unit = "row"
        self._held: dict[tuple[str | None, str | None], int] = {}
        self._still_live: list[int] = []
        self._last_looks: dict[tuple[str | None, str | None], int] = {}  # Each test's, by its place among those sent.
        self.answered = 0
        self.repeated = 0
        self.refused: list[RefusedRow] = []

    def add(self, each: Input, partition: int) -> None:
        body = each.event.body
        sent = self._sent[partition]
        if isinstance(body, Look) and each.unit == "row":
            self._last_looks[each.event.stream, each.event.experiment_id] = len(sent.numbers)
        sent.numbers.append(each.number)
        sent.is_past.append(isinstance(body, Design) and bool(body.backfill))
        if each.event.acknowledge or not isinstance(body, Configuration | Look):
            sent.audible = len(sent.numbers)
        if each.number:
            self._unit = each.unit

    def count_audible(self, offsets: Sequence[Sequence[int]], reached: Mapping[int, int]) -> int:
        """Of the events that are not answered, those that would get a record, or come before one that would."""
        return sum(max(0, sent.audible - bisect_left(offsets[n], reached[n])) for n, sent in self._sent.items())

    def settle(self, offsets: Sequence[Sequence[int]], reached: Mapping[int, int], notices: Iterator[Notice]) -> None:
        """An event below `reached` was accepted, unless a notice says otherwise."""
        self.answered = sum(bisect_left(offsets[number], offset) for number, offset in reached.items())
        for notice in notices:
            if notice.offset >= reached.get(notice.partition, 0):
                continue
            ours = offsets[notice.partition]
            place = bisect_left(ours, notice.offset)
            if place < len(ours) and ours[place] == notice.offset:
                self._take(notice, self._sent[notice.partition], place)
        self.refused.sort()

    def _take(self, notice: Notice, sent: _Sent, place: int) -> None:
        experiment = (notice.stream, notice.experiment_id)
        # A start also brings the notices of a result that was held for it, and of retests.
        number = self._held.get(experiment) if notice.held else sent.numbers[place]
        if number is None or notice_cause(notice.message).kind == "retest-not-run":
            return
        if notice.code == "held":
            self._held[experiment] = sent.numbers[place]
        elif notice.code == "duplicate":
            self.repeated += 1
            if sent.is_past[place] and not notice.backfill:
                self._still_live.append(number)
        elif place < self._last_looks.get(experiment, -1) and notice_cause(notice.message).kind == "count-fell":
            self.repeated += 1  # Workers know only a test's recent looks, and a growing table has all of them.
        elif notice.is_refusal:
            name = "/".join(filter(None, experiment))
            self.refused.append(RefusedRow(number=number, code=notice.code, message=notice.message, name=name))

    def totals(self) -> str:
        accepted = self.answered - self.repeated - len(self.refused)
        return f"{accepted:,} accepted, {self.repeated:,} repeated, {len(self.refused):,} refused"

    def remarks(self) -> Iterator[str]:
        if len(self.refused) <= _REFUSALS_LISTED_SINGLY:
            for each in self.refused:
                name = f" ({each.name})" if each.name else ""
                yield f"{self._where([each.number])}{name}: {each.code}: {each.message}"
        else:
            by_cause: defaultdict[str, list[int]] = defaultdict(list)
            for each in self.refused:
                by_cause[f"{each.code}: {each.message}"].append(each.number)
            yield from (f"{self._where(numbers)}: {cause}" for cause, numbers in by_cause.items())
        if self._still_live:
            tests = counted(len(self._still_live), "test")
            yield f"{self._where(self._still_live)}: {tests} had started as live, and cannot be marked as past"

    def _where(self, numbers: list[int]) -> str:
        """As in "rows 2-9, 14"."""
        rows = sorted(set(numbers) - {0})
        if not rows:
            return "--procedure, --alpha and --set"
        runs = ([row for _, row in run] for _, run in groupby(enumerate(rows), key=lambda each: each[1] - each[0]))
        spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        return f"{self._unit}{'s' * (len(rows) > 1)} {spans}"
