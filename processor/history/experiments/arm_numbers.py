"""One arm's numbers on one metric, in each row. Two forms or two columns that disagree are never chosen between."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from math import isclose, sqrt
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import column_flag
from processor.history.columns.measures import Measure
from processor.history.columns.numbers import is_missing
from processor.history.columns.roles import CONVERSIONS, DEVIATION, ERROR, MORE_SUMS, RATE, SUMS, VARIANCE, Form
from processor.history.columns.units import sign_of
from processor.history.experiments.result_source import Fields
from processor.history.read_options import ReadOptions, listed

LEAST_USERS: Final = 2
_AS_RESULT: Final[dict[Form, Callable[..., Fields]]] = {
    CONVERSIONS: lambda count, conversions: {"conversions": conversions},
    VARIANCE: lambda count, mean, variance: {"mean": mean, "variance": variance},
    DEVIATION: lambda count, mean, spread: {"mean": mean, "variance": spread * abs(spread)},
    ERROR: lambda count, mean, error: {"mean": mean, "variance": count * error * abs(error)},
    SUMS: lambda count, total, squares: {"sum": total, "sum_squares": squares},
    RATE: lambda count, rate: {"conversions": round(count * min(max(rate, -1), 2))},
}
# Beside one of these, a form is only a rounded copy, or the effect's error.
_SECOND_TO: Final[dict[Form, tuple[Form, ...]]] = {RATE: (CONVERSIONS,), ERROR: (VARIANCE, DEVIATION)}
_TOLERANCE: Final = 0.02


def mean_and_variance(numbers: Fields) -> tuple[float, float]:
    count = numbers["count"]
    if "mean" in numbers:
        return numbers["mean"], numbers["variance"]
    total = numbers["conversions" if "conversions" in numbers else "sum"]
    squares = numbers.get("sum_squares", total)
    return total / count, (squares - total * total / count) / max(count - 1, 1)


def _rounds_alike(one: float, other: float) -> bool:
    decimals = min(-int(Decimal(f"{each:.12g}").as_tuple().exponent) for each in (one, other))
    return isclose(one, other, rel_tol=_TOLERANCE, abs_tol=0.5 * 10.0 ** -max(decimals, 2))


def _agree(one: Fields, other: Fields) -> bool:
    if one["count"] < LEAST_USERS:
        return True
    (mean, variance), (other_mean, other_variance) = mean_and_variance(one), mean_and_variance(other)
    same_spread = _rounds_alike(variance, other_variance) or _rounds_alike(
        sqrt(abs(variance)), sqrt(abs(other_variance))
    )
    return _rounds_alike(mean, other_mean) and same_spread


def check_one_unit(cells: Cells, places: Sequence[int]) -> None:
    """A cell with a percent sign of its own is read as a fraction, whatever its header says."""

    def unit(place: int) -> str:
        first = next((row.cells[place] for row in cells.rows if not is_missing(row.cells[place])), "")
        return "" if sign_of(first) else sign_of(cells.header[place])

    if len(set(map(unit, places))) > 1:
        both = " and ".join(quoted(cells.header[place]) for place in places)
        raise FdrstreamError(f"{both} must have one unit, and only one header says percent; give both the same")


class ArmNumbers:
    """`rows` has each row's numbers, or None. `forms` are those that gave any, and `places` their columns."""

    def __init__(
        self, cells: Cells, measure: Measure, metrics: Sequence[str], wanted: Sequence[bool], options: ReadOptions
    ) -> None:
        self._cells = cells
        self._measure = measure
        self._options = options
        self._values = {role: cells.values(role, place) for role, place in measure.places.items()}
        self._are_periods = options.rows == "daily"
        by_form = {form: self._in_form(form, wanted) for form in self._open_forms()}
        self.forms: dict[Form, list[int]] = {}  # With the numbers of their rows.
        self.rows = self._choose(by_form, metrics)
        if rows := self.forms.get(RATE):
            problem = "conversions are worked out from the rate, so its rounding can change a verdict"
            options.warn(f"{listed(rows)}: {problem}; export the conversions themselves")
        roles = {"count", *(role for form in self.forms or list(by_form)[:1] for role in form)}
        roles.update(MORE_SUMS if SUMS[0] in roles else ())
        self.places = {role: place for role, place in measure.places.items() if role in roles}
        self._check_columns(wanted)
        if self._are_periods:
            self._check_periods(wanted)

    def _flagged_forms(self) -> list[Form]:
        """A flag for one spread rules out the others."""
        chosen = self._measure.chosen
        flagged = [form for form in self._measure.forms() if not chosen.isdisjoint(form)]
        if any(form[0] == "mean" and form[1] in chosen for form in flagged):
            flagged = [form for form in flagged if form[0] != "mean" or form[1] in chosen]
        return flagged or ([SUMS] if not chosen.isdisjoint(MORE_SUMS) else [])

    def _open_forms(self) -> list[Form]:
        """Only where a column names the metrics can some of them have another form than the flags give."""
        flagged = self._flagged_forms()
        return flagged if flagged and "metric" not in self._cells.columns else self._measure.forms()

    def _in_form(self, form: Form, wanted: Sequence[bool]) -> list[Fields | None]:
        as_result = _AS_RESULT[form]
        least = 0 if self._are_periods else LEAST_USERS
        numbers: list[Fields | None] = []
        for is_wanted, count, *cells in zip(wanted, *(self._values[role] for role in ("count", *form)), strict=True):
            if self._are_periods and count == 1 and form[0] == "mean":
                cells[1] = 0.0  # One user has no spread.
            is_whole = is_wanted and count is not None and None not in cells and not 0 <= count < least
            numbers.append({"count": count, **as_result(count, *cells)} if is_whole else None)
        for role in MORE_SUMS if form == SUMS else ():
            for fields, value in zip(numbers, self._values.get(role, ()), strict=False):
                if fields and value is not None:
                    fields[role] = value
        return numbers

    def _choose(self, by_form: dict[Form, list[Fields | None]], metrics: Sequence[str]) -> list[Fields | None]:
        if len(by_form) == 1:
            ((form, chosen),) = by_form.items()
            if rows := [row.number for row, numbers in zip(self._cells.rows, chosen, strict=True) if numbers]:
                self.forms[form] = rows
            return chosen
        flagged = self._flagged_forms()
        settled = {metric for form in flagged for metric, row in zip(metrics, by_form[form], strict=True) if row}
        every = list(by_form)
        chosen = []
        for place, row in enumerate(self._cells.rows):
            filled = [form for form in (flagged if metrics[place] in settled else every) if by_form[form][place]]
            if len(filled) > 1:
                filled = [form for form in filled if not any(each in filled for each in _SECOND_TO.get(form, ()))]
                self._check_agreement(place, {form: by_form[form][place] or {} for form in filled})
            if filled:
                self.forms.setdefault(filled[0], []).append(row.number)
            chosen.append(by_form[filled[0]][place] if filled else None)
        return chosen

    def _header_of(self, role: str) -> str:
        return self._cells.header[self._measure.places[role]]

    def _check_agreement(self, place: int, filled: dict[Form, Fields]) -> None:
        (first, numbers), *others = filled.items()
        for other, other_numbers in others:
            if _agree(numbers, other_numbers):
                continue
            roles = [next(role for role in one if role not in two) for one, two in ((first, other), (other, first))]
            headers = [self._header_of(role) for role in roles]
            names = list(map(self._measure.name_of, roles))
            if self._measure.chosen.issuperset(roles):
                remedy = f"keep one of the flags --column {names[0]}= and --column {names[1]}="
            else:
                remedy = "pass " + " or ".join(map(column_flag, names, headers))
            raise FdrstreamError(
                f"row {self._cells.rows[place].number}: {quoted(headers[0])} and {quoted(headers[1])} give one metric "
                f"in two forms, which disagree; to choose one, {remedy}"
            )

    def _check_columns(self, wanted: Sequence[bool]) -> None:
        for form in self.forms:
            if form[0] == "mean":
                check_one_unit(self._cells, [self.places[role] for role in form])
        for role, rival in self._measure.rivals:
            pairs = zip(wanted, self._values[role], self._rival_values(role, rival), strict=False)
            if role in self.places and any(used and other not in (None, ours) for used, ours, other in pairs):
                headers = self._header_of(role), self._cells.header[rival]
                field = self._measure.flag_for(role, self._cells.measures)
                flags = " or ".join(column_flag(field, header) for header in headers)
                raise FdrstreamError(
                    f"{quoted(headers[0])} and {quoted(headers[1])} could each be the {role}, and they differ; "
                    f"pass {flags}"
                )

    def _rival_values(self, role: str, place: int) -> list[Any]:
        try:
            return self._cells.values(role, place)
        except FdrstreamError:  # It holds something else.
            return []

    def _check_periods(self, wanted: Sequence[bool]) -> None:
        """A total that skipped a period's users would be of some of them only."""
        for row, is_wanted, count, numbers in zip(
            self._cells.rows, wanted, self._values["count"], self.rows, strict=True
        ):
            empty = [place for place in self.places.values() if is_missing(row.cells[place])] if not numbers else []
            if is_wanted and count != 0 and 0 < len(empty) < len(self.places):
                raise self._cells.error_at(
                    row, empty[0], problem="is missing, so the periods have no total; fill it in"
                )
