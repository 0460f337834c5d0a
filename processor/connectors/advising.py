"""The part of a pass that can wait: looks, and the word on the platform that gives the advice or the verdict."""

import time
from collections.abc import Callable
from functools import partial
from typing import Final

from processor.connectors.journal import JournalEntry
from processor.connectors.look_sender import LookSender
from processor.connectors.pass_context import PassContext
from processor.connectors.platform import Edited, Listed
from processor.inference.advice import CONTINUE
from processor.procedures.rule import ABANDONED

_SECONDS_BEFORE_A_LOOK: Final = 1.0  # Two copies meet the same snapshots at about the same time.
_FEWEST_SECONDS_FOR_LOOKS: Final = 2.0


class Adviser:
    def __init__(self, context: PassContext, sends_looks: bool, writes_back: bool) -> None:
        self._context = context
        self._platform = context.platform
        self._entries = context.sink.journal.entries
        self._looks = LookSender(context.platform, context.sink)
        self._sends_looks = sends_looks
        self._writes_back = writes_back
        self.next_pass_at = 0.0

    def advise(self, experiments: list[Listed], next_pass_in: float | None) -> set[str]:
        """It takes only the pause between passes, and spare requests. Returns the ids whose snapshots were put off."""
        self.next_pass_at = time.monotonic() + (next_pass_in or 0.0)
        deadline = max(self.next_pass_at, time.monotonic() + _FEWEST_SECONDS_FOR_LOOKS)

        def can_go_on() -> bool:
            now = time.monotonic()
            return next_pass_in is None or (
                now < deadline and self._platform.has_requests_to_spare(self.next_pass_at - now)
            )

        for listed in experiments:
            if self._advice_of(listed) not in (None, CONTINUE) and can_go_on():
                self.tag(listed)
        put_off = self._send_looks(experiments, can_go_on) if self._sends_looks else set()
        for listed in experiments:
            if self._advice_of(listed) and can_go_on():
                self.tag(listed)
        return put_off

    def _advice_of(self, listed: Listed) -> str | None:
        entry = self._entries.get(listed.id)
        return entry.state.advice if entry else None

    def _send_looks(self, experiments: list[Listed], can_go_on: Callable[[], bool]) -> set[str]:
        due = self._looks.due_among(experiments)
        failing = {each.id for each in due if self._context.retries.still_fails("look", each)}
        if can_go_on():
            self._platform.expect_looks(len(due) - len(failing))
        put_off = set()
        for listed in due:
            if listed.id not in failing and not can_go_on():
                put_off.add(listed.id)
                continue
            self._context.catch_up(if_older_than=_SECONDS_BEFORE_A_LOOK)
            self._context.attempt("look", self._look, listed)
            if listed.id not in failing and self._advice_of(listed) != CONTINUE:  # A warning or a verdict cannot wait.
                self.tag(listed)
        return put_off

    def _look(self, listed: Listed) -> None:
        self._context.counts["looked at"] += self._looks.send(listed)

    def tag(self, listed: Listed) -> None:
        entry = self._entries.get(listed.id)
        if not (self._writes_back and entry and entry.design):
            return
        word = _word_for(entry, listed)
        if not self._platform.shows(listed, word):
            self._context.attempt("tag", partial(self._write_back, word=word), listed)

    def _write_back(self, listed: Listed, word: str | None) -> None:
        self._context.counts["tagged"] += self._platform.write_back(listed, word)


def _word_for(entry: JournalEntry, listed: Listed) -> str | None:
    """Neither a verdict nor advice speaks for a phase whose data has been changed since."""
    if isinstance(listed.problem, Edited) and entry.outcome != ABANDONED:
        return None
    if entry.state.advice or not entry.outcome:
        return entry.state.advice
    return f"past-{entry.outcome}" if entry.design and entry.design.backfill else entry.outcome
