"""What the poller needs of an experiment platform. To connect another, implement `Platform`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple, Protocol

from processor.inference.results import Result
from processor.procedures.inputs import Design

SOURCE: Final = "source"  # The label of each start that names the platform.
RETRY_SECONDS: Final = 900.0  # After a failure that may pass by itself.
UNDO_THE_EDIT: Final = "undo the edit, or begin a new phase, which gets a level of its own"


class Undecided(Exception):
    """One experiment cannot be started or decided soundly. The `remedy` is something to do on the platform.

    It is tried again when it changes, or after `retry_in` seconds. `rows` are results that lack something.
    """

    def __init__(self, cause: str, remedy: str, retry_in: float | None = None, rows: Sequence[Result] = ()) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause = cause
        self.remedy = remedy
        self.retry_in = retry_in
        self.rows = rows
        self.found_at = 1000 * time.time()


class Edited(Undecided):
    """Its results would not be those of its plan. Once a later phase has taken its place, nothing can mend that."""


class Started(NamedTuple):
    """An experiment whose start was taken, with the times that its start and its end gave."""

    design: Design
    started: int | None
    ended: int | None


@dataclass(frozen=True)
class Listed:
    """An experiment as the platform's list has it. Times are milliseconds since 1970.

    `changed` moves with each edit and each new snapshot. `fingerprint` changes with whatever in the list the plan or
    the meaning of the results depends on. `problem` says why it can be neither started nor finished. `stream` is None
    if nothing in it names one. `max_count` is its own, if it has one.
    """

    id: str
    name: str
    stream: str | None
    state: Literal["running", "stopped", "unfinished", "deleted"]
    started: int | None
    ended: int | None
    changed: int
    fingerprint: str = ""
    problem: Undecided | None = None
    is_superseded: bool = False
    max_count: int | None = None


class InterimResults(NamedTuple):
    """A running experiment's, from a snapshot that the platform began at `time`."""

    time: int
    rows: list[Result]


class Platform(Protocol):
    """A method raises `Undecided` or `Rejected` for one experiment's trouble, and `Outage` for all."""

    name: str

    def experiments(self, started: Mapping[str, Started]) -> list[Listed]:
        """All that have started there. It costs only the list's pages. The other methods take the latest list's."""

    def check(self) -> None:
        """Raises unless the platform answers."""

    def plan(self, listed: Listed) -> Design:
        """Its goals, guardrails, margins, arms, traffic and labels. Nothing in them may come from its results."""

    def check_metrics(self, listed: Listed, plan: Design) -> None:
        """Raises `Edited` for an edit that the list does not show."""

    def refresh(self, listed: Listed) -> None:
        """Begins to bring its results up to date, unless that is under way."""

    def results(self, listed: Listed, plan: Design, wait: bool) -> list[Result]:
        """With `wait`, those of the refresh. Otherwise those that it has, which changes nothing."""

    def expect_looks(self, count: int) -> None:
        """Says how often `interim_results` is about to be called, in case many are cheaper at once."""

    def interim_results(self, listed: Listed, plan: Design, after: int) -> InterimResults | None:
        """None unless its latest snapshot is later than `after`. It starts no query."""

    def has_requests_to_spare(self, next_pass_in: float) -> bool:
        """Whether a few more can be made at once, and leave enough for the next pass's starts and finishes."""

    def shows(self, listed: Listed, word: str | None) -> bool:
        """Whether `write_back` would have nothing to do. It costs nothing."""

    def write_back(self, listed: Listed, word: str | None) -> bool:
        """Shows a verdict or advice on the platform. Returns whether that changed anything."""
