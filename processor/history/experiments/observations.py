"""Each row's numbers, as the rows of a planned experiment's results."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.arm_names import UnclearControl, sort_out
from processor.history.columns.cells import Cells
from processor.history.columns.header_advice import lacking_role
from processor.history.columns.header_names import column_flag
from processor.history.columns.measures import Measure, roles_among
from processor.history.columns.roles import CONVERSIONS, RATE, is_an_amount
from processor.history.columns.spelling import plain, words_of
from processor.history.columns.user_values import doubtful_metric
from processor.history.experiments.arm_numbers import ArmNumbers
from processor.history.experiments.estimates import Estimates
from processor.history.experiments.goals import Aim, Aims
from processor.history.experiments.result_source import Fields
from processor.history.experiments.what_decides import has_counts
from processor.history.read_options import ReadOptions


class Series(NamedTuple):
    """One arm and one metric for each row of the table. A name is empty, and numbers None, where the row has none."""

    arms: list[str]
    aims: list[Aim | None]  # None where the row's metric is left out.
    numbers: list[Fields | None]


class Observations:
    """From each arm's own numbers if the table has them, and otherwise from its comparisons with the control."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self._cells = cells
        self._options = options
        self.has_counts = has_counts(cells, options)
        self.is_wide = self.has_counts and cells.measures[0].arm is not None
        self.columns: dict[str, int] = {
            field: cells.columns[field] for field in ("variant", "metric", "baseline") if field in cells.columns
        }
        self.left_out: set[int] = set()  # The columns of the metrics that no flag asks for.
        self.p_values: list[float | None] = []
        if self.has_counts:
            self._check_arms()
            self.shape = "the arms side by side" if self.is_wide else "each arm's own numbers"
            metrics = [self._metrics_of(measure) for measure in cells.measures]
            counts = (cells.values("count", measure.places["count"]) for measure in cells.measures)
            self.aims = Aims(_metric_names(zip(metrics, counts, strict=True)), options)
            self.series = list(self._from_measures(metrics))
        else:
            estimates = Estimates(cells, options)
            self.shape = estimates.shape
            self.p_values = estimates.p_values
            self.columns |= estimates.columns
            names = cells.texts("metric")
            self.aims = Aims(_metric_names([(names, estimates.rows)]), options)
            self.series = [Series(arms=cells.texts("variant"), aims=self.aims.of(names), numbers=estimates.rows)]

    def _check_arms(self) -> None:
        if not self.is_wide and "variant" not in self._cells.columns:
            columns = quoted(", ".join(self._cells.header), width=300)
            raise FdrstreamError(
                f"no column says which arm a row is; pass --column variant=HEADER with one of {columns}"
            )

    def _metrics_of(self, measure: Measure) -> list[str]:
        metrics = self._cells.texts("metric")
        return [f"{metric} {measure.metric}".strip() for metric in metrics] if measure.metric else metrics

    def _from_measures(self, metrics: list[list[str]]) -> Iterator[Series]:
        cells = self._cells
        variants = cells.texts("variant")
        named_by_cells = self._arm_named_by_cells()
        for measure, names in zip(cells.measures, metrics, strict=True):
            aims = self.aims.of(names)
            aim = next(filter(None, aims), None)
            if aim is None:
                self.left_out.update(measure.places.values())
                continue
            if measure.is_doubtful and not aim.is_named:
                place = next(place for role, place in measure.places.items() if role != "count")
                raise doubtful_metric(cells.header[place], metric=measure.metric or "")
            wanted = [each is not None for each in aims]
            numbers = ArmNumbers(cells, measure, metrics=names, wanted=wanted, options=self._options)
            if aim.is_named and (measure.is_bare_name or not names[aims.index(aim)]):
                self._check_name_fits(measure, numbers, metric=aim.metric)
            self.columns |= {measure.flag_for(role, cells.measures): place for role, place in numbers.places.items()}
            arms = variants if measure.arm is None else [measure.arm] * len(variants)
            if measure.arm and measure.arm == named_by_cells:
                arms = [variant or measure.arm for variant in variants]
            yield Series(arms=arms, aims=aims, numbers=numbers.rows)

    def _arm_named_by_cells(self) -> str | None:
        """In a wide table of two arms, a column can name the one that is not the control."""
        arms = list(dict.fromkeys(measure.arm or "" for measure in self._cells.measures))
        with suppress(UnclearControl):
            controls = sort_out(arms, baselines=(), options=self._options).controls
            if len(arms) == 2 and len(controls) == 1:
                return next(arm for arm in arms if arm not in controls)
        return None

    def _check_name_fits(self, measure: Measure, numbers: ArmNumbers, metric: str) -> None:
        """Only a flag says that these columns are that metric, so nothing may speak against it."""
        if measure.chosen - {"count"}:
            return
        header = self._cells.header
        is_for_users = self._options.rows == "per-user"
        claims = [] if is_for_users else roles_among(header, self._options)
        if lacking := lacking_role(header, [each for each in claims if "".join(each.metric) == plain(metric)]):
            raise FdrstreamError(lacking)
        role = next((form[0] for form in (CONVERSIONS, RATE) if form[0] in numbers.places), None)
        if role and is_an_amount(words_of(metric)):
            column = header[numbers.places[role]]
            prefix = measure.name_of("_").removesuffix("_")
            amount = f"its mean with --column {prefix}mean=HEADER and --column {prefix}standard_deviation=HEADER"
            if is_for_users:
                amount = f"its column with {column_flag(f'{metric}_value', 'HEADER')}"
            raise FdrstreamError(
                f"{quoted(metric)} sounds like an amount, and {quoted(column)} is read as the users who converted; "
                f"if it counts users, pass {column_flag(measure.name_of(role), column)}; otherwise name {amount}"
            )


def _metric_names(series: Iterable[tuple[list[str], Sequence[object]]]) -> list[str]:
    """A row that names no metric and has no numbers only holds a running test's place."""
    has_numbers: dict[str, bool] = {}
    for names, numbers in series:
        for name, each in zip(names, numbers, strict=True):
            has_numbers[name] = has_numbers.get(name, False) or bool(each)
    return [name for name, is_filled in has_numbers.items() if name or is_filled or len(has_numbers) == 1]
