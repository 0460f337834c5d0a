"""A table of p-values or other statistics, as experiments without plans."""

from functools import cached_property, partial
from typing import Any, Final

from processor.common.text import counted
from processor.history.columns.arm_names import SortedArms
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import FINISH_FIELDS, column_flag
from processor.history.columns.p_values import read_p_values
from processor.history.experiments.controls import Controls
from processor.history.experiments.grouping import TableExperiment, rows_of
from processor.history.experiments.result_source import Fields, MissingColumn, SortKey, TableLook
from processor.history.read_options import ReadOptions, Warn, listed
from processor.procedures.inputs import ALWAYS_ACCEPTED
from processor.procedures.rule import Rule

_USUAL_LEVEL: Final = 0.05


class BareStatistics:
    def __init__(self, cells: Cells, experiments: list[TableExperiment], options: ReadOptions) -> None:
        self.experiments = experiments
        self.advice = "to decide on the counts, pass --goal increase or --goal decrease" if cells.measures else ""
        self.columns = {field: cells.columns[field] for field in FINISH_FIELDS if field in cells.columns}
        self._cells = cells
        self._options = options
        self._controls = Controls(cells, options)
        self._several = [each for each in experiments if len(each.places) > 1]
        self._values: dict[str, list[Any]] = {}
        self._has_a_statistic: list[bool] = []  # For each row.
        if self._several:
            self.columns |= {field: cells.columns[field] for field in ("variant", "metric") if field in cells.columns}
            self._check_repeated_ids()
        self.shape = "the file's own statistics"
        self.arms = 0
        self.left_out: set[int] = set()
        self.incomplete: set[int] = set()
        self._sorted_arms = {each.places[0]: self._sort_out(each) for each in self._several}

    def describe(self) -> list[str]:
        return ["no control and no goals: each result is taken as it is, so a p-value has no direction"]

    def _check_repeated_ids(self) -> None:
        """Rows with other dates, and nothing else to tell them apart, are a restart or a snapshot for each day."""
        cells = self._cells
        parts = list(zip(cells.texts("variant"), cells.texts("metric"), strict=True))
        dates = list(zip(cells.texts("started_at"), cells.texts("finished_at"), strict=True))
        for experiment in self._several:
            first_of: dict[tuple[str, str], int] = {}
            for place in experiment.places:
                first = first_of.setdefault(parts[place], place)
                if dates[first] != dates[place]:
                    remedy = "keep one row, give each its own id, or number the rows with --column experiment_id="
                    problem = f"is also the id in row {cells.rows[first].number}, with other dates; {remedy}"
                    raise cells.error(cells.rows[place], field="experiment_id", problem=problem)

    @cached_property
    def _p_values(self) -> list[float | None]:
        p_values = read_p_values(self._cells, self._options.warn)
        if self._several:
            experiments = counted(len(self._several), "experiment")
            self._options.warn(
                f"{listed(rows_of(self._several))}: {experiments} with several rows, each tested once at its least "
                "p-value times the number of its p-values; if the rows are separate tests, pass --column experiment_id="
            )
        self._point_out_losses(p_values)
        return p_values

    def _point_out_losses(self, p_values: list[float | None]) -> None:
        cells = self._cells
        likely = [] if "effect" in cells.columns else cells.likely("effect")
        place = likely[0] if likely else cells.columns.get("effect")
        if place is None:
            return
        losses = [
            row.number
            for row, p in zip(cells.rows, p_values, strict=True)
            if p is not None and p <= _USUAL_LEVEL and row.cells[place].lstrip("$€£").startswith(("-", "−", "–", "("))
        ]
        if losses:
            flag = f"{column_flag('effect', cells.header[place])} " if likely else ""
            self._options.warn(
                f"{listed(losses)}: the effect is negative, and a p-value has no direction, so a loss can be a "
                f"discovery; to count only gains, pass {flag}--goal increase (or decrease, if less is better)"
            )

    def choose(self, rule: type[Rule], warn: Warn) -> None:
        cells = self._cells
        given = [field for field in FINISH_FIELDS if field in cells.columns]
        if not any(set(names) <= set(given) for names in rule.finish_needs):
            wanted = " or ".join(" and ".join(names) for names in rule.finish_needs)
            remedy = "name them with --column FIELD=HEADER"
            if rule.takes_plans() and (likely := cells.likely("p_value")):
                remedy = f"if this is the right one, pass {column_flag('p_value', cells.header[likely[0]])}"
            elif rule.takes_plans() and {"effect", "standard_error"} <= set(given):
                remedy = "to decide on the effects and their standard errors, pass --goal increase or --goal decrease"
            raise MissingColumn(f"{rule.name} needs columns for {wanted}; {remedy}")
        if self._several and rule.finish_needs != (("p_value",),):
            remedy = "give each row its own id, or number the rows with --column experiment_id="
            raise MissingColumn(f"{listed(rows_of(self._several))}: {rule.name} cannot join rows with one id; {remedy}")
        self._values = {}
        for field in given:
            if field in rule.fields | ALWAYS_ACCEPTED and not (field == "support" and self._several):
                self._values[field] = self._p_values if field == "p_value" else cells.values(field)
            else:
                warn(f"dropping the column {cells.header_of(field)}: {rule.name} cannot use it")
        statistics = [self._values[name] for names in rule.finish_needs for name in names if name in self._values]
        nothing = (None,) * len(statistics)
        self._has_a_statistic = [each != nothing for each in zip(*statistics, strict=True)]

    def plan(self, experiment: TableExperiment) -> Fields:
        return {}

    def looks(self, experiment: TableExperiment) -> list[TableLook]:
        return []

    def has_a_result(self, experiment: TableExperiment) -> bool:
        places = experiment.places
        return self._has_a_statistic[places[0]] if len(places) == 1 else self.result(experiment) is not None

    def result(self, experiment: TableExperiment) -> Fields | None:
        places = experiment.places if len(experiment.places) == 1 else self._comparisons(experiment)
        place = places[0] if len(places) == 1 else min(places, key=self._p_value_or_more)
        if not self._has_a_statistic[place]:
            return None
        fields = {name: values[place] for name, values in self._values.items()}
        if len(places) > 1:
            fields["p_value"] = min(1.0, len(places) * fields["p_value"])
        return fields

    def _p_value_or_more(self, place: int) -> float:
        p = self._p_values[place]
        return 2.0 if p is None else p

    @cached_property
    def _arms(self) -> list[str]:
        return self._cells.texts("variant")

    def _sort_out(self, experiment: TableExperiment) -> SortedArms:
        return self._controls.sort_out(experiment, ((self._arms[place], place) for place in experiment.places))

    def _comparisons(self, experiment: TableExperiment) -> list[int]:
        """All its rows but the control's empty ones. Any other that is empty was a chance to win too."""
        controls, left_out = self._sorted_arms[experiment.places[0]]
        places = [place for place in experiment.places if self._arms[place] not in left_out]
        compared = [place for place in places if self._p_values[place] is not None or self._arms[place] not in controls]
        return compared or places

    def sort_keys(self) -> dict[str, SortKey]:
        def least(name: str, experiment: TableExperiment) -> float | None:
            values = (self._values[name][place] for place in experiment.places)
            return min((value for value in values if value is not None), default=None)

        def size(name: str, experiment: TableExperiment) -> float | None:
            value = least(name, experiment)
            return value and abs(value)

        nouns = {
            "p_value": "p-values",
            "e_value": "e-values",
            "z": "z-values",
            "local_fdr": "local_fdr",
            "effect": "effects",
        }
        keys: dict[str, SortKey] = {noun: partial(least, name) for name, noun in nouns.items() if name in self._values}
        return keys | ({"z-values' sizes": partial(size, "z")} if "z" in self._values else {})
