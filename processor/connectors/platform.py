"""What the poller needs of an experiment platform. To connect another, implement `Platform`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, Literal, Protocol

from processor.inference.results import Result
from processor.procedures.inputs import Design

# Two labels of each start: the platform's name, and `Listed.fingerprint`.
SOURCE: Final = "source"
FINGERPRINT: Final = "plan"
RETRY_SECONDS: Final = 900.0  # After a failure that may pass by itself.


class Undecided(Exception):
    """One experiment cannot be started or decided soundly. The message gives the cause, and then the remedy.

    It is tried again when it changes, or after `retry_in` seconds. `rows` are results that lack something.
    """

    def __init__(self, cause: str, remedy: str, retry_in: float | None = None, rows: Sequence[Result] = ()) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.retry_in = retry_in
        self.rows = rows


@dataclass(frozen=True)
class Listed:
    """An experiment as the platform's list has it. Times are milliseconds since 1970.

    `fingerprint` changes with anything that the plan or the meaning of the results depends on. `problem` says why it
    can be neither started nor finished. `stream` is None if nothing in it names one.
    """

    id: str
    name: str
    stream: str | None
    state: Literal["running", "stopped", "unfinished"]
    started: int | None
    ended: int | None
    changed: int
    fingerprint: str
    problem: Undecided | None = None


class Platform(Protocol):
    """A method raises `Undecided` or `Rejected` for one experiment's trouble, and `Outage` for all."""

    name: str

    def experiments(self) -> list[Listed]:
        """All that have started. It costs only the list's pages. The other methods take the latest list's."""

    def check(self) -> None:
        """Raises unless the platform answers."""

    def plan(self, listed: Listed) -> Design:
        """Its goals, guardrails, arms, traffic and labels. Nothing in them may come from its results."""

    def refresh(self, listed: Listed) -> None:
        """Begins to bring its results up to date, unless that is under way."""

    def results(self, listed: Listed, plan: Design, wait: bool) -> list[Result]:
        """With `wait`, those of the refresh. Otherwise those that it has, which changes nothing."""

    def write_back(self, listed: Listed, verdict: str | None) -> bool:
        """Returns whether that changed anything. It costs nothing where the list already shows the verdict."""
