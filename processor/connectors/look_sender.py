"""Sends each new snapshot of a running experiment as a look."""

from collections.abc import Iterable

from processor.connectors.journal import JournalEntry
from processor.connectors.platform import UNDO_THE_EDIT, Edited, Listed, Platform, Undecided
from processor.connectors.sinks import Sink
from processor.engine.events import Event, Look
from processor.engine.planned_looks import ENDED_BY_WIN
from processor.inference.results import Result
from processor.outcomes.causes import notice_cause
from processor.procedures.rule import DISCOVERY


def _takes_looks(entry: JournalEntry) -> bool:
    """After an early win, later results can still ask for a review."""
    decision = entry.state.first_decision
    has_won_early = decision and decision.ended_by == ENDED_BY_WIN and entry.outcome == DISCOVERY
    may_be_reviewed = bool(has_won_early) and not entry.state.is_overruled
    return bool(entry.design and entry.design.sequential) and (may_be_reviewed or not entry.has_ended)


def _counts(rows: Iterable[Result]) -> dict[str, int | None]:
    return {row.variant: row.count for row in rows}


class LookSender:
    """Kafka says which snapshot was last sent. What is remembered here saves requests, or narrows that."""

    def __init__(self, platform: Platform, sink: Sink) -> None:
        self._platform = platform
        self._sink = sink
        self._examined: dict[str, int] = {}  # By id, its `changed` when its snapshot was last asked for.
        self._settings: dict[str, tuple[str, int]] = {}  # By id, its fingerprint and since when it has had that.
        self._with_edited_metrics: set[str] = set()

    def due_among(self, experiments: Iterable[Listed]) -> list[Listed]:
        """Those that may have a new snapshot, the one that has waited longest first. Call it once in each pass."""
        running = [each for each in experiments if each.state == "running"]
        self._settings = {each.id: self._settings_of(each) for each in running}
        self._examined = {name: changed for name, changed in self._examined.items() if name in self._settings}
        due = [each for each in running if not each.problem and self._may_have_news(each)]
        return sorted(due, key=lambda each: (self._examined.get(each.id, 0), each.changed, each.id))

    def _settings_of(self, listed: Listed) -> tuple[str, int]:
        fingerprint, since = self._settings.get(listed.id, (listed.fingerprint, 0))
        return listed.fingerprint, since if fingerprint == listed.fingerprint else listed.changed

    def _may_have_news(self, listed: Listed) -> bool:
        entry = self._sink.journal.entries.get(listed.id)
        if not (entry and _takes_looks(entry)):
            return False
        if listed.id in self._examined:
            return listed.changed != self._examined[listed.id]
        return (entry.stream, listed.id) in self._sink.journal.stalls or listed.changed > entry.last_sent_at

    def send(self, listed: Listed) -> bool:
        """Returns whether there was a look to send. Raises `Undecided` while the latest one is refused."""
        entry = self._sink.journal.entries[listed.id]
        if not (entry.design and _takes_looks(entry)):
            return False
        # A snapshot from before an edit is shown with today's names, and one from before the start may follow one.
        after = max(entry.unedited_since, self._settings[listed.id][1], entry.look_time)
        try:
            interim = self._platform.interim_results(listed, entry.design, after=after)
        except Edited:
            self._with_edited_metrics.add(listed.id)
            raise
        stall = self._sink.journal.stalls.get((entry.stream, listed.id))
        if listed.id in self._with_edited_metrics or (stall and stall.remedy == UNDO_THE_EDIT):
            # The edit is undone, but this snapshot may have been made under it.
            self._with_edited_metrics.discard(listed.id)
            self._settings[listed.id] = (listed.fingerprint, listed.changed)
            interim = None
        # With no new users, only late conversions have moved, which is no further evidence.
        is_new = interim is not None and _counts(interim.rows) != _counts(entry.look_rows)
        if interim and is_new:
            look = Look(results=interim.rows)
            self._sink.send(Event(entry.stream, listed.id, body=look, time=interim.time, acknowledge=True))
        if entry.look_refusal and not entry.has_ended:
            raise _for_refusal(entry.look_refusal)
        self._examined[listed.id] = listed.changed
        return is_new


def _for_refusal(message: str) -> Undecided:
    cause = notice_cause(message)
    remedy = "once the cause is fixed, update its results, or mark it as not finished"
    if cause.is_out_of_step:
        remedy = "it gets advice again once its counts have passed the earlier ones, and its verdict when you stop it"
    return Undecided(f"its latest snapshot was refused: {cause.problem}", remedy)
