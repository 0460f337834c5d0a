"""Keeps Kafka in step with a platform. It knows no platform by name, and stores nothing."""

import logging
import time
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
from processor.connectors.advising import Adviser
from processor.connectors.journal import RefusedEvent
from processor.connectors.json_api import Outage, Rejected
from processor.connectors.pass_context import PassContext
from processor.connectors.platform import SOURCE, Edited, Listed, Platform, Undecided
from processor.connectors.sinks import Sink
from processor.connectors.stall_reports import stall_events
from processor.engine.events import Abandonment, Body, Event
from processor.inference.pairs import pairs_of
from processor.inference.plan import Sequential
from processor.inference.results import Result, same_results
from processor.outcomes.causes import notice_cause
from processor.procedures.inputs import Design, Evidence

log: Final = logging.getLogger("fdrstream")
_REFRESHED_AHEAD: Final = 3
_SECONDS_BETWEEN_CATCHING_UP: Final = 5.0
_WHY_ABANDONED: Final = {"unfinished": "it did not finish", "deleted": "its phase was deleted"}
_IF_NO_LONGER_LISTED: Final = (
    "if it is a draft again, start it, and if the key may no longer read it, allow that. "
    "If it was deleted, only an abandon that is sent to fdrstream ends it"
)
_AFTER_A_REFUSAL: Final = "once that is fixed, update the experiment's results, or mark it as not finished"


@dataclass(frozen=True)
class Policy:
    """`sequential` is None for a fixed horizon."""

    sequential: Sequential | None
    backfill: bool = False
    write_back: bool = False
    looks: bool = False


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
        self._context = PassContext(platform, sink)
        self._retries = self._context.retries
        self._counts = self._context.counts
        self._adviser = Adviser(
            self._context, sends_looks=policy.looks, writes_back=policy.write_back and not sink.is_dry
        )
        self._refreshed_in_vain: set[str] = set()

    def run_for_ever(self, interval: float) -> None:
        said: list[str] = []

        def warn(error: Exception, seconds: float) -> None:
            log.warning("%s; trying again", error)
            said.clear()

        while True:
            summary = retry(partial(self.run_once, next_pass_in=interval), waits=back_offs(), on_retry=warn)
            if [summary] != said:
                log.info("%s", summary)
            said[:] = [summary]
            time.sleep(max(0.0, self._adviser.next_pass_at - time.monotonic()))

    def run_once(self, next_pass_in: float | None = None) -> str:
        """Returns what it did, in a line. Where another pass follows, looks and their tags wait for it if need be."""
        self._counts.clear()
        self._context.catch_up()
        awaited = {name: entry for name, entry in self._entries.items() if entry.design and not entry.has_ended}
        experiments = self._platform.experiments(self._sink.journal.started())
        steps = self._due_events(experiments)
        for place, step in enumerate(steps):
            self._context.catch_up(if_older_than=_SECONDS_BETWEEN_CATCHING_UP)  # Another copy may have done it.
            if step.is_end:
                self._context.attempt("end", partial(self._end, later=islice(steps, place + 1, None)), step.listed)
            else:
                self._context.attempt("start", self._start, step.listed)
        for listed in experiments:
            self._watch(listed)
        by_id = {each.id: each for each in experiments}
        for name in sorted(awaited.keys() - by_id.keys()):
            self._retries.report(
                name, awaited[name].title, Undecided("it is no longer listed as started", _IF_NO_LONGER_LISTED)
            )
        put_off = self._adviser.advise(experiments, next_pass_in)
        left = self._retries.end_pass()
        if not self._sink.is_dry:
            for event in stall_events(self._sink.journal, left, listed=by_id, unexamined=put_off):
                self._sink.send(event)
        self._counts["left as they are"] = len(left)
        self._counts["with looks that wait for the next pass"] = len(put_off)
        listed_now = sum(each.state != "deleted" for each in experiments)
        return ", ".join([f"{listed_now:,} listed", *(f"{n:,} {what}" for what, n in (+self._counts).items())])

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

    def _watch(self, listed: Listed) -> None:
        entry = self._entries.get(listed.id)
        if not (entry and entry.design):
            self._counts["past and left for --backfill"] += listed.state != "running" and not self._policy.backfill
            return
        if listed.state == "running" and listed.problem and not entry.has_ended:
            self._retries.report(listed.id, listed.name, listed.problem)  # Early, while an edit can still be undone.
        if not entry.state.advice:
            self._adviser.tag(listed)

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
        sequential = Sequential(max_count=listed.max_count) if listed.max_count else self._policy.sequential
        if entry and (refused := entry.refused) and isinstance(earlier := refused.event.body, Design):
            is_alike = (refused.event.stream, earlier.sequential) == (listed.stream, sequential)
            if is_alike and listed.changed <= refused.at:
                raise _for_refusal(refused)
        plan = self._platform.plan(listed)
        design = structs.replace(
            plan,
            labels=plan.labels | {SOURCE: self._platform.name},
            sequential=sequential,
            backfill=listed.state != "running",
        )
        self._send(listed, listed.stream, design, done="started")

    def _check_plan(self, listed: Listed, design: Design) -> None:
        if listed.problem:
            raise listed.problem
        self._platform.check_metrics(listed, design)

    def _end(self, listed: Listed, later: Iterable[_DueEvent]) -> None:
        entry = self._entries.get(listed.id)
        if not (entry and entry.design) or entry.has_ended:
            return
        if reason := _WHY_ABANDONED.get(listed.state):
            self._send(listed, entry.stream, Abandonment(reason), done="abandoned")
            return
        if entry.refused and listed.changed <= entry.refused.at:
            raise _for_refusal(entry.refused)
        try:
            self._check_plan(listed, entry.design)
        except Edited as edit:
            if not listed.is_superseded:
                raise
            self._send(listed, entry.stream, Abandonment(edit.cause), done="abandoned")
            return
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


def _for_refusal(refused: RefusedEvent) -> Undecided:
    if isinstance(refused.event.body, Design):
        return Undecided(f"its start was refused: {refused.message}", "once that is fixed, save the experiment again")
    return Undecided(f"its results were refused: {notice_cause(refused.message).problem}", _AFTER_A_REFUSAL)


def _are_sure_to_be_refused(rows: Sequence[Result], design: Design) -> bool:
    try:
        pairs_of(design.plan(), rows)
    except Refusal:
        return True
    return False
