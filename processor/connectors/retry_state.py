"""Experiments that were left as they are. Remembering them only saves requests, and lines in the log."""

import logging
import time
from collections.abc import Callable
from typing import Final, NamedTuple

from processor.common.text import quoted
from processor.connectors.platform import Listed, Undecided

log: Final = logging.getLogger("fdrstream")

Work = Callable[[Listed], None]


class _Failure(NamedTuple):
    listed: Listed
    undecided: Undecided
    at: float

    def still_holds(self, now: Listed, ignores_own_changes: bool) -> bool:
        if any(getattr(now, name) != getattr(self.listed, name) for name in ("state", "is_superseded", "fingerprint")):
            return False
        if self.undecided.retry_in is not None:
            return time.time() < self.at + self.undecided.retry_in
        return now.changed == self.listed.changed or (ignores_own_changes and now.changed <= 1000 * self.at)


class RetryState:
    def __init__(self) -> None:
        self._failures: dict[tuple[str, str], _Failure] = {}  # By the work's name and the experiment's id.
        self._said: set[tuple[str, str]] = set()
        self._of_this_pass: dict[tuple[str, str], Undecided] = {}

    def has(self, name: str, listed: Listed) -> bool:
        return (name, listed.id) in self._failures

    def attempt(self, name: str, work: Work, listed: Listed, changes_it: bool = False) -> None:
        """Does the work, unless it failed before and nothing is new. `changes_it` if the work counts as a change."""
        key = (name, listed.id)
        failure = self._failures.get(key)
        if not (failure and failure.still_holds(listed, ignores_own_changes=changes_it)):
            try:
                work(listed)
            except Undecided as undecided:
                failure = self._failures[key] = _Failure(listed, undecided.with_traceback(None), at=time.time())
            else:
                self._failures.pop(key, None)
                return
        self.report(listed.id, listed.name, failure.undecided)

    def still_fails(self, name: str, listed: Listed) -> bool:
        """Whether `attempt` would only report the last failure again."""
        failure = self._failures.get((name, listed.id))
        return failure is not None and failure.still_holds(listed, ignores_own_changes=False)

    def report(self, experiment_id: str, title: str, undecided: Undecided) -> None:
        key = (experiment_id, str(undecided))
        if key not in self._said:
            log.warning("%s (%s) is left as it is: %s", experiment_id, quoted(title), undecided)
        self._said.add(key)
        self._of_this_pass[key] = undecided

    def end_pass(self) -> dict[str, Undecided]:
        """Returns the first cause of each experiment that was left."""
        left = {experiment_id: each for (experiment_id, _), each in reversed(self._of_this_pass.items())}
        self._said = set(self._of_this_pass)
        self._of_this_pass = {}
        return left
