"""Keeps Kafka in step with a platform. It knows no platform by name, and stores nothing."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import inf
from typing import Final, NamedTuple

from msgspec import structs

from processor.common.errors import Refusal
from processor.common.retries import back_offs, retry
from processor.common.text import quoted
from processor.connectors.journal import JournalEntry, RefusedEvent
from processor.connectors.json_api import Outage, Rejected
from processor.connectors.platform import FINGERPRINT, RETRY_SECONDS, SOURCE, Listed, Platform, Undecided
from processor.connectors.retry_state import RetryState, Work
from processor.connectors.sinks import Sink
from processor.engine.events import Abandonment, Body, Event
from processor.inference.pairs import pairs_of
from processor.inference.plan import Sequential
from processor.inference.results import Result, same_results
from processor.procedures.inputs import PLAN_FIELDS, Design, Evidence

log: Final = logging.getLogger("fdrstream")
_REFRESHED_AHEAD: Final = 3
_SECONDS_BETWEEN_CATCHING_UP: Final = 5.0
_AFTER_AN_EDIT: Final = "undo the edit, or mark it as not finished and run it anew"
_AFTER_A_REFUSAL: Final = "once that is fixed, update the experiment's results, or mark it as not finished"


@dataclass(frozen=True)
class Policy:
    """`sequential` is None for a fixed horizon."""

    sequential: Sequential | None
    backfill: bool = False
    write_back: bool = False


class _DueEvent(NamedTuple):
    """At one time starts come first, so that a phase's level owes nothing to the last phase, whose users it shares."""

    time: float
    is_end: bool
    listed: Listed


class Poller:
    def __init__(self, platform: Platform, sink: Sink, policy: Policy) -> None:
        self._platform = platform
        self._sink = sink
        self._entries = sink.journal.entries
        self._policy = policy
        self._retries = RetryState()
        self._refreshed_in_vain: set[str] = set()
        self._caught_up_at = 0.0
        self._counts: Counter[str] = Counter()

    def run_for_ever(self, interval: float) -> None:
        said: list[str] = []

        def warn(error: Exception, seconds: float) -> None:
            log.warning("%s; trying again", error)
            said.clear()

        while True:
            summary = retry(self.run_once, waits=back_offs(), on_retry=warn)
            if [summary] != said:
                log.info("%s", summary)
            said[:] = [summary]
            time.sleep(interval)

    def run_once(self) -> str:
        """Returns what it did, in a line."""
        self._counts = Counter()
        self._catch_up()
        awaited = {name for name, entry in self._entries.items() if entry.design and not entry.has_ended}
        experiments = self._platform.experiments()
        steps = self._due_events(experiments)
        for place, step in enumerate(steps):
            if time.monotonic() - self._caught_up_at > _SECONDS_BETWEEN_CATCHING_UP:
                self._catch_up()  # Another copy may have done it.
            if step.is_end:
                self._attempt("end", partial(self._end, later=islice(steps, place + 1, None)), step.listed)
            else:
                self._attempt("start", self._start, step.listed)
        for listed in experiments:
            self._watch(listed)
        for name in sorted(awaited - {each.id for each in experiments}):
            self._retries.report(name, "is no longer listed as started; restore it, or abandon it by hand")
        self._counts["left as they are"] = self._retries.end_pass()
        return ", ".join([f"{len(experiments):,} listed", *(f"{n:,} {what}" for what, n in (+self._counts).items())])

    def _due_events(self, experiments: Iterable[Listed]) -> list[_DueEvent]:
        """Their order depends on the platform's dates alone, so it is the same after a crash, or in another copy."""
        due = []
        for listed in experiments:
            entry = self._entries.get(listed.id)
            has_stopped = listed.state != "running"
            started = inf if listed.started is None else listed.started
            if not (entry and entry.design):
                if has_stopped and not self._policy.backfill:
                    continue
                due.append(_DueEvent(started, is_end=False, listed=listed))
            if has_stopped and not (entry and entry.has_ended):
                ended = inf if listed.ended is None else max(listed.ended, started)
                due.append(_DueEvent(ended, is_end=True, listed=listed))
        return sorted(due, key=lambda each: (each.time, each.is_end, each.listed.id))

    def _catch_up(self) -> None:
        self._sink.catch_up()
        self._caught_up_at = time.monotonic()

    def _attempt(self, name: str, work: Work, listed: Listed) -> None:
        """An outage ends the pass, which keeps the order. One experiment's trouble must not hold up the rest."""

        def alone(listed: Listed) -> None:
            try:
                try:
                    work(listed)
                except Outage:
                    self._platform.check()
                    work(listed)  # The outage may just have ended.
            except Rejected as error:
                raise Undecided(str(error), "check the key's rights and the experiment", RETRY_SECONDS) from None
            except Outage as error:
                self._platform.check()
                raise Undecided(str(error), "the next pass tries again", retry_in=0) from None

        self._retries.attempt(name, alone, listed, changes_it=name == "end")

    def _watch(self, listed: Listed) -> None:
        entry = self._entries.get(listed.id)
        if not (entry and entry.design):
            self._counts["past and left for --backfill"] += listed.state != "running" and not self._policy.backfill
            return
        is_edited = entry.design.labels.get(FINGERPRINT) != listed.fingerprint
        if listed.state == "running" and not entry.has_ended and (is_edited or listed.problem):
            # An early word, while an edit can still be undone.
            self._attempt("check", partial(self._check_plan, design=entry.design), listed)
        if self._policy.write_back and not self._sink.is_dry:
            self._attempt("tag", partial(self._write_back, entry=entry), listed)

    def _send(self, listed: Listed, stream: str, body: Body, done: str) -> None:
        is_start = isinstance(body, Design)
        when = listed.started if is_start else listed.ended
        self._sink.send(Event(stream=stream, experiment_id=listed.id, body=body, time=when))
        entry = self._entries[listed.id]
        if entry.refused and not (entry.design if is_start else entry.has_ended):
            raise _for_refusal(entry.refused)
        self._counts[done] += 1
        if not self._sink.is_dry:
            outcome = f": {entry.outcome}" if isinstance(body, Evidence) and entry.outcome else ""
            log.info("%s %s (%s) in %s%s", done, listed.id, quoted(listed.name), entry.stream, outcome)

    def _start(self, listed: Listed) -> None:
        entry = self._entries.get(listed.id)
        if entry and entry.design:
            return
        if listed.problem:
            raise listed.problem
        if listed.stream is None:
            raise Undecided("it has no tag to name its stream", "give it one")
        if entry and (refused := entry.refused) and isinstance(earlier := refused.event.body, Design):
            is_alike = (refused.event.stream, earlier.sequential) == (listed.stream, self._policy.sequential)
            if is_alike and listed.changed <= refused.at:
                raise _for_refusal(refused)
        plan = self._platform.plan(listed)
        design = structs.replace(
            plan,
            labels=plan.labels | {SOURCE: self._platform.name, FINGERPRINT: listed.fingerprint},
            sequential=self._policy.sequential,
            backfill=listed.state != "running",
        )
        self._send(listed, listed.stream, design, done="started")

    def _check_plan(self, listed: Listed, design: Design) -> None:
        if listed.problem:
            raise listed.problem
        plan = self._platform.plan(listed)
        edited = [name for name in PLAN_FIELDS if getattr(plan, name) != getattr(design, name)]
        if edited or design.labels.get(FINGERPRINT) != listed.fingerprint:
            what = ", ".join(edited) or "its start date, or which users and data count"
            raise Undecided(f"its plan was edited after the start ({what})", _AFTER_AN_EDIT)

    def _end(self, listed: Listed, later: Iterable[_DueEvent]) -> None:
        entry = self._entries.get(listed.id)
        if not (entry and entry.design) or entry.has_ended:
            return
        if listed.state == "unfinished":
            self._send(listed, entry.stream, Abandonment("it did not finish"), done="abandoned")
            return
        if entry.refused and listed.changed <= entry.refused.at:
            raise _for_refusal(entry.refused)
        self._check_plan(listed, entry.design)
        if self._sink.is_dry:
            rows = self._platform.results(listed, entry.design, wait=False)
        else:
            self._look_before_trying_again(listed, entry.design, entry.refused)
            self._refresh(listed, later)
            rows = self._fresh_results(listed, entry.stream, entry.design)
        self._send(listed, entry.stream, Evidence(results=rows), done="finished")

    def _look_before_trying_again(self, listed: Listed, design: Design, refused: RefusedEvent | None) -> None:
        """A refresh is a change, so two copies that refreshed at each change would never stop."""
        if refused or listed.id in self._refreshed_in_vain:
            rows = self._platform.results(listed, design, wait=False)
            if refused and isinstance(sent := refused.event.body, Evidence) and same_results(rows, sent.results or ()):
                raise _for_refusal(refused)

    def _refresh(self, listed: Listed, later: Iterable[_DueEvent]) -> None:
        """The next few too, so that the warehouse works on them meanwhile."""
        self._platform.refresh(listed)
        ends = (step.listed for step in later if step.is_end and step.listed.state == "stopped")
        with suppress(Undecided, Rejected, Outage):  # Its own turn will tell.
            for each in islice(ends, _REFRESHED_AHEAD):
                entry = self._entries.get(each.id)
                is_open = entry and not (entry.has_ended or entry.refused or self._retries.has("end", each))
                if entry and entry.design and is_open:
                    self._check_plan(each, entry.design)
                    self._platform.refresh(each)

    def _fresh_results(self, listed: Listed, stream: str, design: Design) -> list[Result]:
        try:
            return self._platform.results(listed, design, wait=True)
        except Undecided as undecided:
            if undecided.retry_in is None:
                self._refreshed_in_vain.add(listed.id)
            if _are_sure_to_be_refused(undecided.rows, design):
                # The notice tells the owner, on the experiment's page, and tells later passes that this was tried.
                with suppress(Undecided):
                    self._send(listed, stream, Evidence(results=list(undecided.rows)), done="finished")
            raise

    def _write_back(self, listed: Listed, entry: JournalEntry) -> None:
        when = "past-" if entry.design and entry.design.backfill else ""
        self._counts["tagged"] += self._platform.write_back(listed, verdict=entry.outcome and when + entry.outcome)


def _for_refusal(refused: RefusedEvent) -> Undecided:
    if isinstance(refused.event.body, Design):
        return Undecided(f"its start was refused: {refused.message}", "once that is fixed, save the experiment again")
    return Undecided(f"its results were refused: {refused.message}", _AFTER_A_REFUSAL)


def _are_sure_to_be_refused(rows: Sequence[Result], design: Design) -> bool:
    try:
        pairs_of(design.plan(), rows)
    except Refusal:
        return True
    return False
