"""A table of counts, means or estimates, as planned experiments.

A plan comes from the names of an experiment's arms and metrics alone. So a running test's start is the same in every
export, whatever its numbers do.
"""

import shlex
from collections import defaultdict
from typing import Final

import msgspec

from processor.common.errors import FdrstreamError, Refusal
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.columns.control_arm import controls_among
from processor.history.columns.header_names import two_spellings
from processor.history.columns.suggestions import column_flag
from processor.history.experiments.goals import aims_for
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.observations import Observations
from processor.history.experiments.result_source import Fields, MissingColumn, SortKey
from processor.history.read_options import ReadOptions, Warn, listed
from processor.inference.analysis import Analysis, analyse
from processor.inference.pairs import pairs_of
from processor.inference.plan import DEFAULT_CONTROL, DEFAULT_VARIANTS
from processor.inference.results import Results
from processor.procedures.inputs import Design
from processor.procedures.rule import Rule

_NO_GOAL: Final = "left out, with no row for a variant on a goal; add the rows, or name more metrics with --goal"
_NO_GUARDRAIL: Final = "no row for a guardrail, so decided without it; add the rows if it was measured"
_DROPPED: Final = "a variant lacks some of its numbers, or the control's, so it cannot win; fill them in"

Entries = dict[tuple[str, str], tuple[int, Fields | None]]  # By arm and metric: a row's place, and its numbers.


def _check_spellings(experiment: TableExperiment, entries: Entries) -> None:
    """An arm or a metric that is spelt in two ways looks like two that each lack rows."""
    for names in zip(*entries, strict=True):
        if both := two_spellings(names):
            where = f"row {experiment.row_number}: {quoted(experiment.id)}"
            raise FdrstreamError(f"{where} has both {quoted(both[0])} and {quoted(both[1])}; spell them alike")


class PlannedResults:
    advice = ""

    def __init__(self, cells: Cells, experiments: list[TableExperiment], options: ReadOptions) -> None:
        self._cells = cells
        self._options = options
        self._observed = Observations(cells, options)
        self.columns = self._observed.columns
        self._aims = aims_for(self._metrics(), options)
        self._aims_by_name = {aim.metric: aim for aim in self._aims.values()}
        self._baselines = cells.texts("baseline")
        self._plans: dict[int, Fields] = {}  # By the place of the experiment's first row, as are the results.
        self._results: dict[int, list[Fields]] = {}
        self._remarks: defaultdict[str, list[int]] = defaultdict(list)
        self._check_named_controls()
        self.experiments = [each for each in experiments if self._read(each)]
        for remark, rows in self._remarks.items():
            options.warn(f"{listed(rows)}: {remark}")

    def _metrics(self) -> dict[str, None]:
        """A row that names no metric and has no numbers only holds a running test's place."""
        series = self._observed.series
        every = {metric: None for each in series for metric in each.metrics}
        rows = (row for each in series for row in zip(each.metrics, each.numbers, strict=True))
        if len(every) > 1 and not any(numbers for metric, numbers in rows if not metric):
            every.pop("", None)
        return every

    def _check_named_controls(self) -> None:
        arms = {arm: None for series in self._observed.series for arm in series.arms if arm}
        folded = {arm.casefold() for arm in arms}
        for control in self._options.controls if self._observed.has_counts else ():
            if control.casefold() not in folded:
                raise FdrstreamError(
                    f"--control names {quoted(control)}, and the arms are {quoted(', '.join(arms), 200)}"
                )

    def _entries(self, experiment: TableExperiment) -> Entries:
        entries: Entries = {}
        for series in self._observed.series:
            for place in experiment.places:
                aim = self._aims.get(series.metrics[place])
                numbers = series.numbers[place]
                arm = series.arms[place]
                if aim is None or (not arm and self._observed.has_counts and numbers is None):
                    continue
                if not arm and self._observed.has_counts:
                    raise self._cells.error(self._cells.rows[place], field="variant", problem="is empty; name the arm")
                first, first_numbers = entries.setdefault((arm or DEFAULT_VARIANTS[0], aim.metric), (place, numbers))
                if first_numbers != numbers:  # A wide table repeats its control beside each variant.
                    raise self._repeated(experiment, first=first, again=place)
        return entries

    def _repeated(self, experiment: TableExperiment, first: int, again: int) -> FdrstreamError:
        cells = self._cells
        rows = cells.rows[first], cells.rows[again]
        remedy = "keep one row with the totals"
        free = [field for field in ("metric", "variant") if field not in cells.columns]
        taken = {*self.columns.values(), *cells.columns.values()}
        for place, header in enumerate(cells.header):
            one, other = (row.cells[place] for row in rows)
            if free and header and place not in taken and one != other and one[:1].isalpha():
                remedy += f", or if {quoted(header)} names the {free[0]}, pass {column_flag(free[0], header)}"
                break
        where = f"rows {rows[0].number} and {rows[1].number}"
        return FdrstreamError(f"{where} are the same arm of {quoted(experiment.id)} on the same metric; {remedy}")

    def _control_of(self, experiment: TableExperiment, entries: Entries) -> str | None:
        """Comparisons need no row for their control."""
        arms = dict.fromkeys(arm for arm, _ in entries)
        baselines = [(arm, self._baselines[place]) for (arm, _), (place, _) in entries.items()]
        controls = controls_among(arms, baselines=baselines, options=self._options)
        if not self._observed.has_counts:
            # An arm with a p-value of its own was compared with something else, whatever its name.
            named = [arm for arm in controls if len(arms) > 1 or not any(numbers for _, numbers in entries.values())]
            return named[0] if len(named) == 1 else None
        if len(controls) == 1:
            return controls[0]
        where = f"row {experiment.row_number}: {quoted(experiment.id)}"
        if len(arms) == 1:
            remedy = "add the control's row, or name the column that its rows share with --column experiment_id=HEADER"
            raise FdrstreamError(f"{where} has only the arm {quoted(next(iter(arms)))}; {remedy}")
        flags = " or ".join(f"--control {shlex.quote(arm)}" for arm in list(controls or arms)[:4])
        raise FdrstreamError(f"{where} does not show which arm is its control; pass {flags}")

    def _read(self, experiment: TableExperiment) -> bool:
        """Returns whether it can be run."""
        entries = self._entries(experiment)
        control = self._control_of(experiment, entries) if entries else None
        variants = sorted({arm for arm, _ in entries if arm != control})  # An export's order of rows can change.
        metrics = sorted({metric for arm, metric in entries if arm != control})
        aims = {metric: self._aims_by_name[metric] for metric in metrics}
        goals = {metric: aim.direction for metric, aim in aims.items() if aim.is_goal}
        guardrails = {metric: aim.direction for metric, aim in aims.items() if not aim.is_goal}
        if not goals:
            self._remarks[_NO_GOAL].append(experiment.row_number)
            return False
        if len(guardrails) < len(self._options.guardrails):
            self._remarks[_NO_GUARDRAIL].append(experiment.row_number)
        control = control or (DEFAULT_CONTROL if DEFAULT_CONTROL not in variants else "(control)")
        plan = {"goals": goals, "guardrails": guardrails or None, "variants": variants, "control": control}
        self._plans[experiment.places[0]] = plan
        self._take_results(experiment, entries, control=control, variants=variants, metrics=metrics)
        return True

    def _take_results(
        self, experiment: TableExperiment, entries: Entries, control: str, variants: list[str], metrics: list[str]
    ) -> None:
        def is_whole(arm: str) -> bool:
            return all(entries.get((arm, metric), (0, None))[1] for metric in metrics)

        needed = [control] if self._observed.has_counts else []
        whole = [variant for variant in variants if is_whole(variant)] if all(map(is_whole, needed)) else []
        if len(whole) < len(variants):
            _check_spellings(experiment, entries)
        if len(whole) < len(variants) and experiment.state == "ended" and any(each for _, each in entries.values()):
            self._remarks[_DROPPED].append(experiment.row_number)
        if whole:
            self._results[experiment.places[0]] = [
                {"variant": arm, "metric": metric, **(entries[arm, metric][1] or {})}
                for arm in (*needed, *whole)
                for metric in metrics
            ]

    def choose(self, rule: type[Rule], warn: Warn) -> None:
        if not rule.takes_plans():
            raise MissingColumn(f"{rule.name} does not decide on p-values, so it takes no counts and no --goal")

    def plan(self, experiment: TableExperiment) -> Fields:
        return self._plans[experiment.places[0]]

    def result(self, experiment: TableExperiment) -> Fields | None:
        results = self._results.get(experiment.places[0])
        return {"results": results} if results else None

    def sort_keys(self) -> dict[str, SortKey]:
        worked_out: dict[str, SortKey] = {"results": self._p_value, "results' strength": self._strength}
        return ({"p-values": self._least_in_the_file} if self._observed.p_values else {}) | worked_out

    def _least_in_the_file(self, experiment: TableExperiment) -> float | None:
        found = (self._observed.p_values[place] for place in experiment.places)
        return min((p for p in found if p is not None), default=None)

    def _analysis(self, experiment: TableExperiment) -> Analysis | None:
        """None if it has no results, or bad ones, which are named later."""
        try:
            plan = msgspec.convert(self.plan(experiment), Design).plan()
            results = msgspec.convert(self._results[experiment.places[0]], Results)
            return analyse(plan, pairs_of(plan, results))
        except (KeyError, Refusal, msgspec.ValidationError):
            return None

    def _p_value(self, experiment: TableExperiment) -> float | None:
        analysis = self._analysis(experiment)
        return analysis.p_value if analysis else None

    def _strength(self, experiment: TableExperiment) -> float | None:
        """Half of the least two-sided p-value, by which a platform would sort."""
        analysis = self._analysis(experiment)
        return min(min(each.p_value, 1 - each.p_value) for each in analysis.comparisons) if analysis else None
