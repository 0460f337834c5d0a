"""What the two ways of reading a table's results have in common."""

from typing import Any, Protocol

from processor.errors import FdrstreamError
from processor.history.experiments import Experiment
from processor.history.options import Warn
from processor.history.sorted_order import Result
from processor.procedures.rule import Rule

Fields = dict[str, Any]


class MissingColumn(FdrstreamError):
    """The history lacks what a rule needs, or has what it cannot take."""


class Results(Protocol):
    experiments: list[Experiment]  # Those that can be run.
    columns: dict[str, int]  # The place of each column that is read, by what it is read as.
    advice: str  # For the columns that are not.

    def choose(self, rule: type[Rule], warn: Warn) -> None:
        """Comes before the other methods, for each rule. Raises `MissingColumn`."""

    def plan(self, experiment: Experiment) -> Fields:
        """The fields that its start gets."""

    def result(self, experiment: Experiment) -> Fields | None:
        """The fields of its finish, or None if it has no result."""

    def sort_keys(self) -> dict[str, Result]: ...
