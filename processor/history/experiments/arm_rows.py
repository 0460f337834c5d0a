"""An experiment's rows for each arm and metric, as its totals at one moment or at several."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from math import fsum
from typing import Final

from msgspec import Struct

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.experiments.arm_numbers import LEAST_USERS, mean_and_variance
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.periods import Period
from processor.history.experiments.repeated_rows import remedy_for_repeats
from processor.history.experiments.result_source import Fields
from processor.history.read_options import ReadOptions

_PERIODS_SHOWING_GROWTH: Final = 5


class ArmRow(Struct, frozen=True, gc=False):
    place: int
    numbers: Fields | None


ArmAndMetric = tuple[str, str]
Entries = dict[ArmAndMetric, list[ArmRow]]


class TotalsSoFar(Struct, frozen=True, gc=False):
    """The totals since the start. `place` is that of its first row."""

    place: int
    time: int | None
    numbers: dict[ArmAndMetric, Fields]


def total_of(periods: Sequence[Fields]) -> Fields:
    """The numbers that all the periods' users would give at once."""
    count = sum(each["count"] for each in periods)
    if all(each.keys() == periods[0].keys() and "mean" not in each for each in periods):
        adding = sum if "conversions" in periods[0] else fsum
        return {name: adding(each[name] for each in periods) for name in periods[0]} | {"count": count}
    parts = [(each["count"], *mean_and_variance(each)) for each in periods]
    mean = fsum(users * own for users, own, _ in parts) / count
    spread = fsum((users - 1) * variance + users * (own - mean) ** 2 for users, own, variance in parts)
    return {"count": count, "mean": mean, "variance": spread / (count - 1)}


class ArmRows:
    """`repeats_control` is for a wide table with a row for each variant."""

    def __init__(self, cells: Cells, periods: list[Period | None], repeats_control: bool, options: ReadOptions) -> None:
        self._cells = cells
        self._periods = periods
        self._repeats_control = repeats_control
        self._options = options
        self.always_growing: list[int] = []  # The first rows of tests whose periods look like running totals.
        if repeats_control and options.has_periods and not periods:
            raise FdrstreamError(
                "the control repeats beside each variant, so name the periods with --column period=HEADER"
            )

    def totals(self, experiment: TableExperiment, entries: Entries) -> list[TotalsSoFar]:
        """In order. Only running totals give more than one."""
        if self._options.rows == "cumulative":
            return self._running_totals(experiment, entries)
        if self._options.rows == "daily":
            totals = self._summed(experiment, entries)
        else:
            totals = {
                key: numbers for key, rows in entries.items() if (numbers := self._only(experiment, rows).numbers)
            }
        return [TotalsSoFar(place=experiment.places[0], time=None, numbers=totals)]

    def _only(self, experiment: TableExperiment, rows: list[ArmRow]) -> ArmRow:
        """A mere copy changes nothing, unless it would be added."""
        if len(rows) == 1:
            return rows[0]
        may_be_copied = self._repeats_control or self._options.rows != "daily"
        for again in rows[1:]:
            if again.numbers != rows[0].numbers or not may_be_copied:
                first, second = (self._cells.rows[each.place] for each in (rows[0], again))
                counts = [each.numbers.get("count", 0) for each in rows if each.numbers]
                remedy = remedy_for_repeats(self._cells, first, second, counts=counts, options=self._options)
                same = f"the same arm of {quoted(experiment.id)} on the same metric"
                when = ", in the same period" if self._periods else ""
                raise FdrstreamError(f"rows {first.number} and {second.number} are {same}{when}; {remedy}")
        return rows[0]

    def _by_period(self, experiment: TableExperiment, rows: list[ArmRow]) -> dict[Period, ArmRow]:
        """With no column for them, an arm's rows are its periods in turn."""

        if not self._periods:
            return {Period(order=(turn,), time=None): each for turn, each in enumerate(rows) if _has_users(each)}
        found: defaultdict[Period, list[ArmRow]] = defaultdict(list)
        for each in filter(_has_users, rows):
            if (period := self._periods[each.place]) is None:
                raise self._cells.error(self._cells.rows[each.place], field="period", problem="is empty; fill it in")
            found[period].append(each)
        return {period: self._only(experiment, same) for period, same in sorted(found.items())}

    def _summed(self, experiment: TableExperiment, entries: Entries) -> dict[ArmAndMetric, Fields]:
        totals = {}
        growing = []
        for key, rows in entries.items():
            parts = list(self._by_period(experiment, rows).values())
            periods = [each.numbers or {} for each in parts]
            self._check_parts(parts)
            if sum(each["count"] for each in periods) >= LEAST_USERS:
                totals[key] = total_of(periods)
            steps = [later["count"] > earlier["count"] for earlier, later in pairwise(periods)]
            growing.append(len(periods) >= _PERIODS_SHOWING_GROWTH and all(steps))
        if growing and all(growing):
            self.always_growing.append(experiment.row_number)
        return totals

    def _check_parts(self, parts: list[ArmRow]) -> None:
        periods = [each.numbers or {} for each in parts]
        everyone = sum(each["count"] for each in periods)
        for part, numbers in zip(parts, periods, strict=True):
            row = self._cells.rows[part.place].number
            if numbers["count"] < 0:
                raise FdrstreamError(f"row {row} has a count below 0; correct it")
            if numbers.keys() != periods[0].keys() and "sum_products" in {*numbers, *periods[0]}:
                first = self._cells.rows[parts[0].place].number
                raise FdrstreamError(f"rows {first} and {row} give one metric in two forms; fill in the same columns")
            if (
                not self._periods
                and len(parts) > 2
                and 2 * numbers["count"] == everyone
                and _has_the_common_mean(numbers, periods)
            ):
                raise FdrstreamError(
                    f"row {row} is the total of its arm's other rows, and would count twice; remove it"
                )

    def _running_totals(self, experiment: TableExperiment, entries: Entries) -> list[TotalsSoFar]:
        found: dict[Period, TotalsSoFar] = {}
        for key, rows in entries.items():
            for period, each in self._by_period(experiment, rows).items():
                moment = found.setdefault(period, TotalsSoFar(place=each.place, time=period.time, numbers={}))
                if each.numbers and each.numbers.get("denominator_sum") != 0:  # Until then a ratio has no value.
                    moment.numbers[key] = each.numbers
        return [moment for _, moment in sorted(found.items())]


def _has_the_common_mean(numbers: Fields, periods: list[Fields]) -> bool:
    """Whether it has the mean of all the periods together, as a row with their total does."""
    own, _ = mean_and_variance(numbers)
    whole, _ = mean_and_variance(total_of(periods))
    return abs(own - whole) <= (1e-3 if "mean" in numbers else 1e-12) * abs(whole)


def _has_users(entry: ArmRow) -> bool:
    return entry.numbers is not None and entry.numbers.get("count") != 0
