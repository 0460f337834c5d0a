"""A plan's traffic, margins and `max_count`, from flags or else from columns."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from math import inf
from typing import Final, NamedTuple, TypeVar

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import column_flag, headers_in
from processor.history.columns.numbers import is_missing
from processor.history.columns.spelling import folded, plain, words_of
from processor.history.columns.units import sign_of
from processor.history.experiments.arm_rows import Entries
from processor.history.experiments.goals import UNNAMED_METRIC
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.observations import Observations
from processor.history.experiments.result_source import Fields
from processor.history.read_options import EVERY_ARM, EVERY_METRIC, ReadOptions, listed, some_of

Key = TypeVar("Key", bound=Hashable)
_MOST_WEIGHT: Final = 100  # Above it, a column called traffic holds visits.
_LIKELY_MARGIN: Final = 0.25  # Of a rate. Above it, or on any other goal, a column called margin may hold profit.


class SettingColumn(NamedTuple):
    """A column for a setting. `subject` is the arm or the metric that its header names."""

    field: str
    place: int
    is_chosen: bool
    subject: str | None = None


def _sources(cells: Cells, setting: str, subjects: Iterable[str], options: ReadOptions) -> list[SettingColumn]:
    """`margin` alone, or `refund_margin`."""
    named = {plain(subject): subject for subject in subjects}
    found = []
    for each in headers_in(cells.header, options):
        *rest, last = words_of(each.name) or ("",)
        if last == setting and (subject := named.get("".join(rest))) and rest:
            found.append(
                SettingColumn(field=f"{subject}_{setting}", place=each.place, is_chosen=each.is_chosen, subject=subject)
            )
    if setting in cells.columns:
        found.append(SettingColumn(field=setting, place=cells.columns[setting], is_chosen=cells.was_chosen(setting)))
    return found


class PlanSettings:
    """`experiments` has each one's rows. A flag wins over a column, and the column is then not read."""

    def __init__(
        self,
        cells: Cells,
        observed: Observations,
        experiments: list[tuple[TableExperiment, Entries]],
        options: ReadOptions,
    ) -> None:
        self._cells = cells
        self._observed = observed
        self._experiments = experiments
        self._options = options
        self.columns: dict[str, int] = {}
        self._flagged_margins = self._margins_by_flag()
        self._weights = {} if options.traffic else self._read_weights()
        self._margins = self._read_margins()
        self._max_counts = {} if options.max_count else self._read_max_counts()

    def _read(
        self, source: SettingColumn, groups: Mapping[Key, list[int]], fits: Callable[[float], bool] = bool
    ) -> dict[Key, float]:
        """Each group of rows must have one value. A column where most have not is something else, and gives none."""
        cells = self._cells
        may_be_other = not source.is_chosen and source.field != "max_count"
        texts = [row.cells[source.place] for row in cells.rows if not is_missing(row.cells[source.place])]
        if may_be_other and 2 * sum(any(map(str.isdigit, text)) and not text[0].isalpha() for text in texts) < len(
            texts
        ):
            return {}
        values = cells.values(source.field, source.place)
        found = {key: {values[place] for place in places} - {None} for key, places in groups.items()}
        found = {key: distinct for key, distinct in found.items() if distinct}
        odd = [key for key, distinct in found.items() if len(distinct) > 1 or not all(map(fits, distinct))]
        if may_be_other and 2 * len(odd) > len(found):
            return {}
        for key, distinct in found.items():
            if len(distinct) > 1:
                first, *rest = (place for place in groups[key] if values[place] is not None)
                other = next(place for place in rest if values[place] != values[first])
                problem = f"differs from row {cells.rows[first].number}, and a plan never changes; correct it"
                remedy = f", or leave the column out with {column_flag(source.field, '')}"
                raise cells.error_at(cells.rows[other], source.place, problem=problem + remedy)
        self.columns[source.field] = source.place
        return {key: distinct.pop() for key, distinct in found.items()}

    def _groups(self, source: SettingColumn, side: int) -> dict[tuple[int, str], list[int]]:
        """By experiment and name: the rows of each arm (side 0) or metric (side 1) that the source is for."""
        groups: dict[tuple[int, str], list[int]] = {}
        for experiment, entries in self._experiments:
            for key, rows in entries.items():
                if source.subject in (None, key[side]):
                    groups.setdefault((experiment.places[0], key[side]), []).extend(each.place for each in rows)
        return groups

    def _read_weights(self) -> dict[tuple[int, str], float]:
        arms = [measure.arm for measure in self._cells.measures if measure.arm]
        weights: dict[tuple[int, str], float] = {}
        for source in _sources(self._cells, "traffic", subjects=arms, options=self._options):
            if self._observed.has_counts and self._observed.is_wide == (source.subject is not None):
                groups = self._groups(source, side=0) or self._of_renamed_arm(source)
                weights = self._read(source, groups, fits=lambda weight: 0 < weight <= _MOST_WEIGHT) | weights
        return weights

    def _of_renamed_arm(self, source: SettingColumn) -> dict[tuple[int, str], list[int]]:
        """Where cells name a wide table's variant, `variant_traffic` is for whichever they name."""
        in_headers = {measure.arm for measure in self._cells.measures}
        groups = self._groups(source._replace(subject=None), side=0)
        return {key: places for key, places in groups.items() if key[1] not in in_headers}

    def _margins_by_flag(self) -> dict[str, float]:
        metrics = list(self._observed.aims.by_name)
        margins = {}
        for given, margin in self._options.margins.items():
            matching = [each for each in metrics if each == given] or [e for e in metrics if plain(e) == plain(given)]
            if len(metrics) == 1 and (given == EVERY_METRIC or metrics == [UNNAMED_METRIC]):
                matching = metrics
            if not matching:
                named = f"names {quoted(given)}" if given else "names no metric"
                raise FdrstreamError(
                    f"--margin {named}, and the goals and guardrails are {some_of(map(quoted, metrics))}"
                )
            margins[matching[0]] = margin
        return margins

    def _read_margins(self) -> dict[tuple[int, str], float]:
        metrics = [each for each in self._observed.aims.by_name if each not in self._flagged_margins]
        margins: dict[tuple[int, str], float] = {}
        for source in _sources(self._cells, "margin", subjects=metrics, options=self._options):
            groups = {key: places for key, places in self._groups(source, side=1).items() if key[1] in metrics}
            if found := self._read(source, groups):
                self._check_margin_column(source, found, groups)
            margins = found | margins
        return margins

    def _check_margin_column(
        self, source: SettingColumn, margins: dict[tuple[int, str], float], groups: dict[tuple[int, str], list[int]]
    ) -> None:
        cells = self._cells
        header = cells.header[source.place]
        leave_out = f"if it is something else, pass {column_flag(source.field, '')}"
        if source.subject is None and "metric" not in cells.columns and len(self._observed.aims.by_name) > 1:
            flag = column_flag("METRIC_margin", header)
            raise FdrstreamError(
                f"{quoted(header)} does not say which metric it is for; name that, as in {flag}; {leave_out}"
            )
        if sign_of(header) or any(sign_of(row.cells[source.place]) for row in cells.rows):
            units = "write it in the metric's own units, where 0.01 is one percentage point"
            raise FdrstreamError(f"{quoted(header)} is in percent, which could be relative; {units}; {leave_out}")
        on_goals = [key for key in margins if self._observed.aims.by_name[key[1]].is_goal]
        if not on_goals or source.is_chosen:
            return
        effect = f"{quoted(header)} gives a goal a margin, so a variant passes if it is only not much worse"
        rates = self._largest_rates()

        def is_likely(key: tuple[int, str]) -> bool:
            return len(set(groups[key])) > 1 and margins[key] <= _LIKELY_MARGIN * rates.get(key, inf)

        if not all(map(is_likely, on_goals)):
            raise FdrstreamError(f"{effect}; if that is meant, pass {column_flag(source.field, header)}; {leave_out}")
        rows = (cells.rows[place].number for place, _ in on_goals)
        self._options.warn(f"{listed(rows)}: {effect}; {leave_out}")

    def _largest_rates(self) -> dict[tuple[int, str], float]:
        """By experiment and metric, where it has users. 0 for a metric that is no rate."""
        rates: dict[tuple[int, str], float] = {}
        for experiment, entries in self._experiments:
            for (_, metric), rows in entries.items():
                key = (experiment.places[0], metric)
                for numbers in (each.numbers for each in rows if each.numbers and each.numbers.get("count", 1)):
                    rates[key] = max(rates.get(key, 0.0), numbers.get("conversions", 0) / numbers.get("count", 1))
        return rates

    def _read_max_counts(self) -> dict[int, float]:
        sources = _sources(self._cells, "max_count", subjects=(), options=self._options)
        groups = {experiment.places[0]: experiment.places for experiment, _ in self._experiments} if sources else {}
        return self._read(sources[0], groups) if sources else {}

    def of(self, experiment: TableExperiment, arms: list[str], metrics: list[str]) -> Fields:
        """The fields that its start gets. `arms` has the control too."""
        key = experiment.places[0]
        fields: Fields = {}
        if self._options.traffic:
            fields["traffic"] = {arm: self._flagged_weight(experiment, arm) for arm in arms}
        elif self._weights:
            fields["traffic"] = {arm: self._weights[key, arm] for arm in arms if (key, arm) in self._weights} or None
        if self._flagged_margins or self._margins:
            margins = {each: self._flagged_margins.get(each, self._margins.get((key, each))) for each in metrics}
            fields["margins"] = {metric: margin for metric, margin in margins.items() if margin is not None} or None
        max_count = self._options.max_count or self._max_counts.get(key)
        if max_count is not None:
            fields["sequential"] = {"max_count": max_count}
        return fields

    def _flagged_weight(self, experiment: TableExperiment, arm: str) -> float:
        weights = self._options.traffic
        for name in (arm, *(each for each in weights if folded(each) == folded(arm)), EVERY_ARM):
            if name in weights:
                return weights[name]
        raise FdrstreamError(
            f"row {experiment.row_number}: --traffic has no weight for {quoted(arm)} of {quoted(experiment.id)}; "
            "add one with --traffic ARM=WEIGHT, or give every other arm the weight 1 with --traffic even"
        )

    def describe(self) -> str:
        """Those that flags give. The columns speak for the rest."""
        options = self._options
        weights = (f"{quoted(arm)} {weight:g}" if arm else "even" for arm, weight in options.traffic.items())
        margins = (f"{quoted(metric)} {margin:g}" for metric, margin in self._flagged_margins.items())
        parts = {
            "traffic": some_of(weights),
            "margins": some_of(margins),
            "max_count": f"{options.max_count or 0:,}".lstrip("0"),
        }
        return "; ".join(f"{name}: {text}" for name, text in parts.items() if text)
