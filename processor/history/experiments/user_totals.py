"""Each arm's sums over its users' rows. Memory follows the arms, and not the users."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from math import fsum, isfinite
from operator import itemgetter, mul
from typing import Final

from msgspec import structs

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.arm_names import is_never_an_arm
from processor.history.columns.cells import bad_cell, check_calculated, decimal_mark_of
from processor.history.columns.header_names import headers_in
from processor.history.columns.layout import Layout
from processor.history.columns.numbers import YES_OR_NO, is_missing, parse_number
from processor.history.columns.roles import MORE_SUMS, SUMS
from processor.history.columns.spelling import words_of
from processor.history.columns.table import Table, TableRow
from processor.history.columns.user_values import UserMetric
from processor.history.experiments.repeated_users import RepeatedUsers
from processor.history.read_options import BadCell, ReadOptions

MAX_ARMS: Final = 200_000  # Of all experiments. Where a column names the metrics, each one of an arm counts.
_ROWS_AT_ONCE: Final = 100_000
_LARGEST: Final = 1e100
_KEYS: Final = ("variant", "stream", "experiment_id", "metric")


class ExactSum:
    """It keeps what rounding drops, so that the rows' order changes no total, and a second export is a repeat."""

    __slots__ = ("_dropped", "value")

    def __init__(self) -> None:
        self.value = 0.0
        self._dropped = 0.0

    def add(self, values: Iterable[float]) -> None:
        terms = [self.value, self._dropped, *values]
        self.value = fsum(terms)
        terms.append(-self.value)
        self._dropped = fsum(terms)


class ArmTotals:
    __slots__ = ("amounts", "count", "first", "sums", "waiting")

    def __init__(self, first: TableRow, metrics: Sequence[UserMetric]) -> None:
        self.first = first
        self.count = 0
        self.amounts: set[int] = set()  # The columns that have more than 0 and 1.
        self.waiting: list[tuple[int, tuple[str, ...]]] = []  # Each row's number, and the cells that are read.
        self.sums = [{role: ExactSum() for role in sums_of(metric)} for metric in metrics]


def sums_of(metric: UserMetric) -> list[str]:
    second = [role for role in metric.places if role != "value"]
    return [*SUMS, *(role for role in MORE_SUMS if second and role.startswith((second[0], "sum_products")))]


def _parser(mark: str | None) -> Callable[[str], float]:
    @lru_cache(maxsize=2**16)
    def parse(cell: str) -> float:
        cell = cell.strip()
        if (answer := YES_OR_NO.get(cell.lower())) is not None:
            return answer
        if is_missing(cell):
            raise BadCell("is missing; write 0 for a user who did nothing, or remove a user who does not count")
        number = parse_number(cell, mark)
        if not (isfinite(number) and abs(number) <= _LARGEST):
            raise BadCell("is too large; correct it")
        return number

    return parse


class UserTotals:
    def __init__(self, table: Table, layout: Layout, metrics: list[UserMetric], options: ReadOptions) -> None:
        self._table = table
        self._metrics = metrics
        self._options = options
        columns = layout.columns
        self._keys = [columns[field] for field in _KEYS if field in columns]
        self._user = columns.get("user")
        self.values = [place for metric in metrics for place in metric.places.values()]
        margins = (each.place for each in headers_in(table.header, options) if words_of(each.name)[-1:] == ("margin",))
        described = {*columns.values(), *layout.labels.values(), *margins}
        self._settings = sorted(described.difference(self._keys, self.values, [self._user]))
        self._read = list(dict.fromkeys([*self._keys, *self.values, *self._settings, *described]))
        self.varying: dict[int, int] = {}  # A column that is not the same in all of an arm's rows, and such a row.
        self.mark = decimal_mark_of(table, self.values, options)
        self._parse = _parser(self.mark)
        self._repeats = RepeatedUsers(table.header[self._user]) if self._user is not None else None
        self.arms: dict[tuple[str, ...], ArmTotals] = {}
        check_calculated(table, self._read)

    def is_a_rate(self, metric: UserMetric) -> bool:
        """A lone row is no arm, and may be a total under the table."""
        amounts = (arm.amounts for arm in self.arms.values() if arm.count > 1)
        return len(metric.places) == 1 and not any(metric.places["value"] in each for each in amounts)

    def add_all(self) -> None:
        """This loop runs for every user."""
        key_of = itemgetter(*self._keys)
        pick = itemgetter(*self._read, self._read[0])  # With one more, it always gives a tuple.
        waiting: dict[object, list[tuple[int, tuple[str, ...]]]] = {}
        for turn, (number, cells) in enumerate(chain(map(structs.astuple, self._table.rows), self._table.more), 1):
            try:
                waiting[key_of(cells)].append((number, pick(cells)))
            except KeyError:
                waiting[key_of(cells)] = rows = self._arm_of(number, cells).waiting
                rows.append((number, pick(cells)))
            if not turn % _ROWS_AT_ONCE:
                self._add_waiting()
        self._add_waiting()

    def _arm_of(self, number: int, cells: list[str]) -> ArmTotals:
        row = TableRow(number, [cell.strip() for cell in cells[: len(self._table.header)]])
        key = tuple(row.cells[place] for place in self._keys)
        if key not in self.arms:
            if len(self.arms) == MAX_ARMS:
                keys = " and ".join(quoted(self._table.header[place]) for place in self._keys)
                raise FdrstreamError(
                    f"by row {number}, {keys} make more than {MAX_ARMS:,} arms; name the right columns with "
                    "--column variant=HEADER and --column experiment_id=HEADER, or split the file"
                )
            self.arms[key] = ArmTotals(first=row, metrics=self._metrics)
        return self.arms[key]

    def _add_waiting(self) -> None:
        for (name, *experiment), arm in self.arms.items():
            if arm.waiting and not is_never_an_arm(name, self._options):
                numbers, rows = zip(*arm.waiting, strict=True)
                columns = dict(zip(self._read, zip(*rows, strict=True), strict=False))
                self._add(arm, numbers, columns)
                if self._repeats and self._user is not None:
                    self._repeats.see(tuple(experiment), users=columns[self._user], rows=numbers)
            arm.waiting.clear()

    def _add(self, arm: ArmTotals, numbers: Sequence[int], columns: Mapping[int, Sequence[str]]) -> None:
        arm.count += len(numbers)
        for place in self._settings:
            if others := [cell for cell in set(columns[place]) if cell.strip() != arm.first.cells[place]]:
                self.varying.setdefault(place, numbers[min(map(columns[place].index, others[:10]))])
        for metric, sums in zip(self._metrics, arm.sums, strict=True):
            values = {role: self._numbers(place, columns[place], numbers) for role, place in metric.places.items()}
            own = values.pop("value")
            if not {0.0, 1.0}.issuperset(own):
                arm.amounts.add(metric.places["value"])
            sums["sum"].add(own)
            sums["sum_squares"].add(map(mul, own, own))
            for role, other in values.items():
                sums[f"{role}_sum"].add(other)
                sums[f"{role}_sum_squares"].add(map(mul, other, other))
                sums["sum_products"].add(map(mul, own, other))

    def _numbers(self, place: int, cells: Sequence[str], numbers: Sequence[int]) -> list[float]:
        values: list[float] = []
        try:
            values += map(self._parse, cells)
        except BadCell as error:
            at = len(values)
            raise bad_cell(numbers[at], self._table.header[place], cells[at].strip(), problem=str(error)) from None
        return values
