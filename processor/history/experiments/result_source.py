"""What the two ways of reading a table's results have in common."""

from collections.abc import Callable
from typing import Any, Protocol

from msgspec import Struct

from processor.common.errors import FdrstreamError
from processor.history.experiments.grouping import TableExperiment
from processor.history.read_options import Warn
from processor.procedures.rule import Rule

Fields = dict[str, Any]
SortKey = Callable[[TableExperiment], float | None]  # A result by which a table could have been sorted.


class MissingColumn(FdrstreamError):
    """The history lacks what a rule needs, or has what it cannot take."""


class TableLook(Struct, frozen=True, gc=False):
    row_number: int
    time: int | None
    results: list[Fields]


class ResultSource(Protocol):
    experiments: list[TableExperiment]  # Those that can be run.
    columns: dict[str, int]  # The place of each column that is read, by what it is read as.
    left_out: set[int]  # The columns that are understood, and not wanted.
    advice: str  # For all other columns.
    shape: str  # What the experiments are decided on.
    arms: int  # Of all experiments, with their controls. 0 if the table has none.
    incomplete: set[int]  # The first places of the experiments whose results are sent in order to be refused.

    def describe(self) -> list[str]:
        """The lines that say how it was read, beyond its columns."""

    def choose(self, rule: type[Rule], warn: Warn) -> None:
        """Comes before the other methods, for each rule. Raises `MissingColumn`."""

    def plan(self, experiment: TableExperiment) -> Fields:
        """The fields that its start gets."""

    def looks(self, experiment: TableExperiment) -> list[TableLook]: ...

    def has_a_result(self, experiment: TableExperiment) -> bool: ...

    def result(self, experiment: TableExperiment) -> Fields | None:
        """The fields of its finish, or None if it has no result."""

    def sort_keys(self) -> dict[str, SortKey]: ...
