"""Each row's numbers, as the rows of a planned experiment's results."""

from collections.abc import Callable, Iterator
from typing import Any, Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.columns.control_arm import controls_among, shows_a_control
from processor.history.columns.measures import Measure
from processor.history.columns.p_values import read_p_values
from processor.history.columns.suggestions import column_flag
from processor.history.experiments.result_source import Fields
from processor.history.read_options import ReadOptions, listed

_LEAST_USERS: Final = 2
_AS_RESULT: Final[dict[tuple[str, ...], Callable[..., Fields]]] = {
    ("conversions",): lambda count, conversions: {"conversions": conversions},
    ("mean", "variance"): lambda count, mean, variance: {"mean": mean, "variance": variance},
    ("mean", "standard_deviation"): lambda count, mean, spread: {"mean": mean, "variance": spread * abs(spread)},
    ("mean", "standard_error"): lambda count, mean, error: {"mean": mean, "variance": count * error * abs(error)},
    ("rate",): lambda count, rate: {"conversions": round(count * min(max(rate, -1), 2))},
}


class Series(NamedTuple):
    """One arm and one metric for each row of the table. A name is empty, and numbers None, where the row has none."""

    arms: list[str]
    metrics: list[str]
    numbers: list[Fields | None]


def _lacks_controls(cells: Cells, options: ReadOptions) -> bool:
    """Whether each row is a comparison, with the variant's numbers only beside it."""
    has_comparisons = "p_value" in cells.columns or {"effect", "standard_error"} <= cells.columns.keys()
    return has_comparisons and cells.measures[0].arm is None and not shows_a_control(cells.rows, cells.columns, options)


class Observations:
    """From each arm's own numbers if the table has them, and otherwise from its comparisons with the control."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self._cells = cells
        self._options = options
        self.has_counts = bool(cells.measures) and not (cells.was_chosen("p_value") or _lacks_controls(cells, options))
        self.columns: dict[str, int] = {
            field: cells.columns[field] for field in ("variant", "metric", "baseline") if field in cells.columns
        }
        self.p_values: list[float | None] = []
        self.series = list(self._from_measures()) if self.has_counts else [self._from_estimates()]

    def _from_measures(self) -> Iterator[Series]:
        cells = self._cells
        arms = {measure.arm for measure in cells.measures}
        if arms == {None} and "variant" not in cells.columns:
            columns = quoted(", ".join(cells.header), width=300)
            raise FdrstreamError(
                f"no column says which arm a row is; pass --column variant=HEADER with one of {columns}"
            )
        shape = "a row for each arm" if arms == {None} else "the arms side by side"
        self._options.note(f"Each experiment is planned, and decided on its arms' own numbers, with {shape}.")
        variants = cells.texts("variant")
        metrics = cells.texts("metric")
        for measure in cells.measures:
            self.columns |= {
                " ".join(filter(None, (measure.arm, measure.metric, role))): place
                for role, place in measure.places.items()
            }
            names = variants if measure.arm is None else [measure.arm] * len(variants)
            if measure.arm and len(arms) == 2 and not self._is_control(measure.arm):
                names = [variant or measure.arm for variant in variants]
            named = [f"{metric} {measure.metric}".strip() for metric in metrics] if measure.metric else metrics
            yield Series(arms=names, metrics=named, numbers=self._numbers_of(measure))

    def _is_control(self, arm: str) -> bool:
        arms = {measure.arm or "" for measure in self._cells.measures}
        controls = controls_among(arms, baselines=(), options=self._options)
        return len(controls) != 1 or arm in controls

    def _numbers_of(self, measure: Measure) -> list[Fields | None]:
        """A table with several metrics can have conversions in some rows, and means in others."""
        cells = self._cells
        values = {role: cells.values(role, place) for role, place in measure.places.items()}
        counts = values["count"]
        numbers: list[Fields | None] = [None] * len(counts)
        for form in measure.forms():
            as_result = _AS_RESULT[form]
            filled = []
            for place, row in enumerate(zip(counts, *(values[role] for role in form), strict=True)):
                if numbers[place] is None and None not in row and not 0 <= row[0] < _LEAST_USERS:
                    numbers[place] = {"count": row[0], **as_result(*row)}
                    filled.append(cells.rows[place].number)
            if form == ("rate",) and filled:
                problem = "conversions are worked out from the rate, so its rounding can change a verdict"
                self._options.warn(f"{listed(filled)}: {problem}; export the conversions themselves")
        return numbers

    def _from_estimates(self) -> Series:
        cells = self._cells
        effect_place = self._effect_place()
        if "p_value" in cells.columns:
            column = "p_value"
            field = "two_sided_p_value"
            self.p_values = read_p_values(cells, self._options.warn)
            statistics: list[Any] = self.p_values
            self._options.note(
                "Each experiment is planned. Its p-values are read as two-sided, and its effects give the side."
            )
        elif "standard_error" in cells.columns:
            column = field = "standard_error"
            statistics = cells.values(column)
            self._options.note("Each experiment is planned, and decided on its effects and their standard errors.")
        else:
            raise FdrstreamError("--goal and --guardrail need counts, p-values or standard errors; leave them out")
        self.columns |= {"effect": effect_place, column: cells.columns[column]}
        effects = cells.values("effect", effect_place)
        numbers = [
            None if effect is None or statistic is None else {"effect": effect, field: statistic}
            for effect, statistic in zip(effects, statistics, strict=True)
        ]
        return Series(arms=cells.texts("variant"), metrics=cells.texts("metric"), numbers=numbers)

    def _effect_place(self) -> int:
        cells = self._cells
        if "effect" in cells.columns:
            return cells.columns["effect"]
        likely = cells.likely("effect")
        # Only its sign counts beside a p-value, and all the likely columns share that. A standard error has a scale.
        if likely and "p_value" in cells.columns:
            header = cells.header[likely[0]]
            self._options.warn(
                f"the column {quoted(header)} is taken for the effect; name another with --column effect=HEADER"
            )
            return likely[0]
        flag = column_flag("effect", cells.header[likely[0]] if likely else "HEADER")
        raise FdrstreamError(
            f"a direction needs each result's effect; name its column with {flag}, or leave out --goal"
        )
