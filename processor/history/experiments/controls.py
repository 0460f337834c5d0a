"""Each experiment's control, and the arms that are left out of it."""

from collections import Counter
from collections.abc import Iterable

from processor.common.errors import FdrstreamError
from processor.common.text import counted, quoted
from processor.history.columns.arm_names import SortedArms, UnclearControl, arm_flag, sort_out
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import column_flag
from processor.history.columns.spelling import folded, two_spellings
from processor.history.experiments.arm_rows import Entries
from processor.history.experiments.grouping import TableExperiment
from processor.history.read_options import ReadOptions, some_of


def about(experiment: TableExperiment) -> str:
    """The beginning of a message."""
    return f"row {experiment.row_number}: {quoted(experiment.id)}"


def check_spellings(experiment: TableExperiment, names: Iterable[str]) -> None:
    """An arm or a metric that is spelt in two ways looks like two that each lack rows."""
    if both := two_spellings(names):
        raise FdrstreamError(f"{about(experiment)} has both {quoted(both[0])} and {quoted(both[1])}; spell them alike")


class Controls:
    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self._cells = cells
        self._options = options
        self._baselines = cells.texts("baseline")
        self._known: dict[tuple[tuple[str, str], ...], SortedArms] = {}  # Most experiments have the same arms.
        self.counts: Counter[str] = Counter()  # Of the experiments that have each control.

    def sort_out(self, experiment: TableExperiment, rows: Iterable[tuple[str, int]]) -> SortedArms:
        """`rows` are its arms' names, each with the place of a row."""
        baselines = tuple({(arm, self._baselines[place]): None for arm, place in rows})
        if (arms := self._known.get(baselines)) is None:
            names = dict.fromkeys(arm for arm, _ in baselines)
            try:
                arms = self._known[baselines] = sort_out(names, baselines=baselines, options=self._options)
            except UnclearControl as problem:
                raise FdrstreamError(f"{about(experiment)} {problem}") from None
            folded_controls = set(map(folded, arms.controls))
            check_spellings(experiment, (arm for arm in names if folded(arm) in folded_controls))
            self._cells.left_out_arms.update(dict.fromkeys(arms.left_out))
        return arms

    def unclear(self, experiment: TableExperiment, arms: list[str], controls: list[str]) -> FdrstreamError:
        check_spellings(experiment, arms)
        if len(arms) > 1:
            flags = " or ".join(arm_flag("--control", arm) for arm in (controls or arms)[:4])
            return FdrstreamError(f"{about(experiment)} does not show which arm is its control; pass {flags}")
        remedy = "add the control's row, or name the column that its rows share with --column experiment_id=HEADER"
        return FdrstreamError(f"{about(experiment)} has only the arm {quoted(arms[0])}; {remedy}")

    def among_comparisons(self, experiment: TableExperiment, entries: Entries, controls: list[str]) -> str | None:
        """A lone arm with a p-value of its own was compared with something else, whatever its name."""
        results = [(arm, each.numbers) for (arm, _), rows in entries.items() for each in rows if each.numbers]
        if len(controls) != 1 or (results and len({arm for arm, _ in entries}) == 1):
            return None
        (control,) = controls
        has_an_effect = any(numbers["effect"] for arm, numbers in results if arm == control)
        rests_on_a_column = not sort_out(controls, baselines=(), options=self._options).controls
        if has_an_effect and rests_on_a_column and not self._cells.was_chosen("baseline"):
            header = self._cells.header[self._cells.columns["baseline"]]
            raise FdrstreamError(
                f"{about(experiment)} has an effect for {quoted(control)}, which {quoted(header)} marks as the "
                f"control; if it is, pass {column_flag('baseline', header)}; if not, pass --column baseline="
            )
        return control

    def describe(self) -> str:
        if len(self.counts) == 1:
            return f"control: {quoted(next(iter(self.counts)))}"
        shown = (f"{quoted(arm)} in {counted(count, 'test')}" for arm, count in self.counts.most_common())
        return f"controls: {some_of(shown)}"


def point_out_left_out_arms(cells: Cells, options: ReadOptions) -> None:
    ignored = set(map(folded, options.ignored_arms))
    if arms := [arm for arm in cells.left_out_arms if folded(arm) not in ignored]:
        options.warn(
            f"leaving out {some_of(map(quoted, arms))}, as a holdout, a second control, or users in no one arm; "
            f"to keep one as a variant, pass a flag such as {arm_flag('--keep-arm', arms[0])}"
        )
    if unknown := ignored.difference(map(folded, cells.left_out_arms)):
        options.warn(f"--ignore-arm names {some_of(map(quoted, sorted(unknown)))}, and the table has no such arm")
