"""A table of counts, means or estimates, as planned experiments.

A plan comes from the names of an experiment's arms and metrics, and from its settings, and never from its numbers. So a
running test's start is the same in every export.
"""

from collections import defaultdict
from math import sqrt
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.experiments.arm_rows import ArmAndMetric, ArmRow, ArmRows, Entries, TotalsSoFar
from processor.history.experiments.controls import Controls, check_spellings
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.observations import Observations
from processor.history.experiments.periods import Period
from processor.history.experiments.plan_settings import PlanSettings
from processor.history.experiments.planned_strength import sort_keys_for
from processor.history.experiments.result_source import Fields, MissingColumn, SortKey, TableLook
from processor.history.read_options import ReadOptions, Warn, listed
from processor.inference.plan import DEFAULT_CONTROL, DEFAULT_VARIANTS, Sequential
from processor.inference.traffic import MISMATCH_Z_AT_FINISH
from processor.procedures.rule import Rule

_NO_GOAL: Final = "left out, with no row for a variant on a goal; add the rows, or name more metrics with --goal"
_NO_GUARDRAIL: Final = (
    "no numbers for a guardrail, so the results are refused and the test stays undecided; add them, or read this test "
    "from a file of its own, without that --guardrail"
)
_DROPPED: Final = "a variant lacks some of its numbers, or the control's, so it cannot win; fill them in"
_LATEST_IS_PARTIAL: Final = "the latest period lacks some of its numbers, so an earlier one is the last; fill them in"
_UNEVEN: Final = (
    "the arms' sizes are far from even, and a broken split makes any result wrong; to have the split checked, give the "
    "designed one with --traffic ARM=WEIGHT for each arm, or --traffic even"
)
_NO_MAX_COUNT: Final = (
    "no max_count, so only the last totals are used, which is valid only if the end did not depend on the results; to "
    "send each period as a look, pass --max-count N, with the size that was planned for the smallest arm"
)
_GROWING: Final = (
    "the counts rise in every period, and are added up; if they are running totals, pass --rows cumulative"
)


class _Outline(NamedTuple):
    """What the names of a test's arms and metrics settle. `arms` has the control first."""

    plan: Fields
    arms: list[str]
    metrics: list[str]


class PlannedResults:
    """With `supposes_max_counts`, running totals that have no `max_count` get the size at which their test ended."""

    advice = ""

    def __init__(
        self,
        cells: Cells,
        experiments: list[TableExperiment],
        periods: list[Period | None],
        options: ReadOptions,
        supposes_max_counts: bool = False,
    ) -> None:
        self._cells = cells
        self._options = options
        self._supposes_max_counts = supposes_max_counts
        self._observed = observed = Observations(cells, options)
        self._controls = Controls(cells, options)
        self._rows = ArmRows(
            cells, periods, repeats_control=observed.is_wide and "variant" in cells.columns, options=options
        )
        self._plans: dict[int, Fields] = {}  # By the place of the experiment's first row, as are the next two.
        self._results: dict[int, list[Fields]] = {}
        self._looks: dict[int, list[TableLook]] = {}
        self._outlines: dict[tuple[str | None, tuple[ArmAndMetric, ...]], _Outline] = {}  # Most tests share one.
        self._remarks: defaultdict[str, list[int]] = defaultdict(list)
        self.incomplete: set[int] = set()
        self.arms = 0
        self._check_named_controls()
        with_rows = [(each, self._entries(each)) for each in experiments]
        self._settings = PlanSettings(cells, observed, with_rows, options)
        self.columns = observed.columns | self._settings.columns
        self.experiments = [each for each, entries in with_rows if self._read(each, entries)]
        if self._rows.always_growing:
            self._remarks[_GROWING] = self._rows.always_growing
        for remark, rows in self._remarks.items():
            options.warn(f"{listed(rows)}: {remark}")
        self.shape = observed.shape
        self.left_out = observed.left_out

    def describe(self) -> list[str]:
        return [self._controls.describe(), self._observed.aims.describe(), self._settings.describe()]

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
                aim = series.aims[place]
                numbers = series.numbers[place]
                arm = series.arms[place]
                if aim is None or (not arm and self._observed.has_counts and numbers is None):
                    continue
                if not arm and self._observed.has_counts:
                    raise self._cells.error(self._cells.rows[place], field="variant", problem="is empty; name the arm")
                entries.setdefault((arm or DEFAULT_VARIANTS[0], aim.metric), []).append(ArmRow(place, numbers))
        return entries

    def _control_of(self, experiment: TableExperiment, entries: Entries) -> str | None:
        """It takes the arms that are left out from `entries`. Comparisons need no row for their control."""
        first_rows = [(arm, rows[0].place) for (arm, _), rows in entries.items()]
        controls, left_out = self._controls.sort_out(experiment, first_rows)
        for key in [key for key in entries if key[0] in left_out] if left_out else ():
            del entries[key]
        if not self._observed.has_counts:
            return self._controls.among_comparisons(experiment, entries, controls)
        if len(controls) != 1:
            self._rows.totals(experiment, entries)  # It names rows that repeat, which are the likelier cause.
            raise self._controls.unclear(
                experiment, arms=list(dict.fromkeys(arm for arm, _ in entries)), controls=controls
            )
        return controls[0]

    def _outline(self, control: str | None, names: tuple[ArmAndMetric, ...]) -> _Outline:
        variants = sorted({arm for arm, _ in names if arm != control})  # An export's order of rows can change.
        aims = self._observed.aims
        metrics = sorted({metric for arm, metric in names if arm != control}.union(aims.guardrails))
        goals = {metric: aims.by_name[metric].direction for metric in metrics if metric not in aims.guardrails}
        control = control or (DEFAULT_CONTROL if DEFAULT_CONTROL not in variants else "(control)")
        plan = {"goals": goals, "guardrails": aims.guardrails or None, "variants": variants, "control": control}
        return _Outline(plan, arms=[control, *variants], metrics=metrics)

    def _read(self, experiment: TableExperiment, entries: Entries) -> bool:
        """Returns whether it can be run."""
        control = self._control_of(experiment, entries) if entries else None
        moments = self._rows.totals(experiment, entries)
        names = (control, tuple(entries))
        outline = self._outlines.get(names) or self._outlines.setdefault(names, self._outline(*names))
        metrics = outline.metrics
        if not outline.plan["goals"]:
            self._remarks[_NO_GOAL].append(experiment.row_number)
            return False
        if self._options.rows != "totals":
            check_spellings(experiment, outline.plan["variants"])
        self._controls.counts[outline.arms[0]] += 1
        self.arms += len(outline.arms)
        plan = outline.plan | self._settings.of(experiment, arms=outline.arms, metrics=metrics)
        self._plans[experiment.places[0]] = plan
        self._take_results(experiment, entries, moments, plan=plan, metrics=metrics)
        return True

    def _rows_of(self, moment: TotalsSoFar, plan: Fields, metrics: list[str]) -> list[Fields]:
        """Those of each variant that has all of these metrics, as its control must."""
        arms = [plan["control"], *plan["variants"]] if self._observed.has_counts else plan["variants"]
        numbers = moment.numbers
        if lacking := {arm for arm in arms for metric in metrics if (arm, metric) not in numbers}:
            has_a_pair = not (plan["control"] in lacking or lacking.issuperset(plan["variants"]))
            arms = [arm for arm in arms if has_a_pair and arm not in lacking]
        return [{"variant": arm, "metric": metric, **numbers[arm, metric]} for arm in arms for metric in metrics]

    def _take_results(
        self,
        experiment: TableExperiment,
        entries: Entries,
        moments: list[TotalsSoFar],
        plan: Fields,
        metrics: list[str],
    ) -> None:
        key = experiment.places[0]
        looks = self._looks_in(moments, plan, metrics)
        if not looks and plan["guardrails"]:
            # With its goals alone, it gets the refusal that any sender would, and is neither decided nor abandoned.
            looks = self._looks_in(moments, plan, metrics=list(plan["goals"]))[-1:]
            self.incomplete.update([key] if looks else [])
        if looks:
            self._results[key] = looks[-1].results
        if self._options.rows == "cumulative":
            self._take_looks(experiment, plan, looks)
        remarks = self._remarks_on(experiment, entries, moments, looks)
        for remark in remarks if experiment.state == "ended" or key in self._looks else ():
            self._remarks[remark].append(experiment.row_number)

    def _remarks_on(
        self, experiment: TableExperiment, entries: Entries, moments: list[TotalsSoFar], looks: list[TableLook]
    ) -> list[str]:
        plan = self.plan(experiment)
        results = looks[-1].results if looks else []
        is_incomplete = experiment.places[0] in self.incomplete
        remarks = []
        if is_incomplete or not {row["variant"] for row in results}.issuperset(plan["variants"]):
            for names in zip(*entries, strict=True):
                check_spellings(experiment, dict.fromkeys(names))
            if any(each.numbers for each in moments):
                remarks.append(_NO_GUARDRAIL if is_incomplete else _DROPPED)
        elif self._cells.rows[moments[-1].place].number != looks[-1].row_number:
            remarks.append(_LATEST_IS_PARTIAL)
        if self._observed.has_counts and not plan.get("traffic") and _is_uneven(results, plan["control"]):
            remarks.append(_UNEVEN)
        return remarks

    def _looks_in(self, moments: list[TotalsSoFar], plan: Fields, metrics: list[str]) -> list[TableLook]:
        return [
            TableLook(row_number=self._cells.rows[each.place].number, time=each.time, results=results)
            for each in moments
            if (results := self._rows_of(each, plan, metrics))
        ]

    def _take_looks(self, experiment: TableExperiment, plan: Fields, looks: list[TableLook]) -> None:
        if "sequential" in plan:
            if experiment.state == "ended" and not experiment.is_said_to_have_ended:
                experiment.state = "running"  # Tomorrow's table may have more, and a finish is for good.
        elif self._supposes_max_counts and looks and experiment.state == "ended":
            reached = min(row.get("count", 0) for row in looks[-1].results)
            if reached >= Sequential().min_count:
                plan["sequential"] = {"max_count": reached}
        elif looks:
            self._remarks[_NO_MAX_COUNT].append(experiment.row_number)
        if "sequential" in plan:
            self._looks[experiment.places[0]] = looks

    def choose(self, rule: type[Rule], warn: Warn) -> None:
        if not rule.takes_plans():
            raise MissingColumn(f"{rule.name} does not decide on p-values, so it takes no counts and no --goal")

    def plan(self, experiment: TableExperiment) -> Fields:
        return self._plans[experiment.places[0]]

    def looks(self, experiment: TableExperiment) -> list[TableLook]:
        return self._looks.get(experiment.places[0], [])

    def has_a_result(self, experiment: TableExperiment) -> bool:
        return experiment.places[0] in self._results

    def result(self, experiment: TableExperiment) -> Fields | None:
        results = self._results.get(experiment.places[0])
        return {"results": results} if results else None

    def sort_keys(self) -> dict[str, SortKey]:
        return sort_keys_for(self, p_values=self._observed.p_values)


def _is_uneven(results: list[Fields], control: str) -> bool:
    """By the check that an even `traffic` would turn on."""
    sizes = {row["metric"]: row["count"] for row in results if row["variant"] == control}
    for row in results:
        one = row["count"]
        other = sizes[row["metric"]]
        if abs(one - other) > MISMATCH_Z_AT_FINISH * sqrt(abs(one + other)):
            return True
    return False
