"""What Kafka says was sent for a platform's experiments, and what became of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from processor.connectors.platform import SOURCE, Started
from processor.engine.events import Abandonment, Event, Look, Stall
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.inference.results import Result
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.inputs import Design, Evidence


class RefusedEvent(NamedTuple):
    event: Event
    message: str
    at: int


@dataclass
class JournalEntry:
    """`design` is the start that was taken. `refused` is the latest start or end, if it was refused.

    `last_sent_at` and `unedited_since` are times of sending. The latter is that of its start, or of a stall's end.
    `look_time` is its latest look's own, and `look_rows` are those of the latest that was taken.
    """

    state: ExperimentState
    design: Design | None = None
    refused: RefusedEvent | None = None
    start_time: int | None = None
    last_sent_at: int = 0
    unedited_since: int = 0
    look_time: int = 0
    look_rows: Sequence[Result] = ()
    look_refusal: str | None = None

    @property
    def stream(self) -> str:
        return self.state.stream

    @property
    def title(self) -> str:
        return self.design.labels.get("name", "") if self.design else ""

    @property
    def outcome(self) -> str | None:
        return self.state.decision.outcome if self.state.decision else self.state.repeated_outcome

    @property
    def has_ended(self) -> bool:
        return bool(self.outcome or self.state.waits)


class Journal:
    """It goes by id alone, so that an experiment stays in its first stream whatever becomes of its tags."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.entries: dict[str, JournalEntry] = {}
        self.streams: set[str] = set()
        self.stalls: dict[tuple[str, str], Stall] = {}  # By stream and id, since one may have no entry.
        self.last_word_at: dict[tuple[str, str], int] = {}  # When its latest stall, or the end of that, was sent.

    def started(self) -> dict[str, Started]:
        return {
            name: Started(entry.design, started=entry.start_time, ended=entry.state.ended_at)
            for name, entry in self.entries.items()
            if entry.design
        }

    def follows(self, event: Event) -> bool:
        """Notes a start that is ours, and says whether this event is ours, and will be answered."""
        body = event.body
        if event.stream is None or event.experiment_id is None:
            return False
        if isinstance(body, Design) and body.labels.get(SOURCE) == self.source:
            self.entries.setdefault(
                event.experiment_id, JournalEntry(ExperimentState(event.stream, event.experiment_id))
            )
            self.streams.add(event.stream)
            return True
        if isinstance(body, Stall) and event.actor == self.source:
            self.streams.add(event.stream)
            return True
        is_answered = isinstance(body, Evidence | Abandonment) or (isinstance(body, Look) and event.acknowledge)
        return is_answered and event.experiment_id in self.entries

    def hear(self, record: Record, cause: Event | None, at: int) -> None:
        """`cause` is the input that it answers, if that is ours. Hearing a record again changes nothing."""
        if cause and cause.stream and cause.experiment_id and isinstance(cause.body, Stall):
            self._take_stall((cause.stream, cause.experiment_id), cause.body, at=at)
            return
        entry = self.entries.get(cause.experiment_id or "" if cause else "")
        if entry and cause and record.experiment_id in (None, cause.experiment_id):
            _take_answer(entry, record, cause, at=at)
        entry = self.entries.get(record.experiment_id or "")
        if entry and entry.stream == record.stream:
            entry.state.take(record, published_at=at)

    def _take_stall(self, name: tuple[str, str], stall: Stall, at: int) -> None:
        self.last_word_at[name] = at
        if stall.cause:
            self.stalls[name] = stall
        elif self.stalls.pop(name, None) and (entry := self.entries.get(name[1])):
            entry.unedited_since = max(entry.unedited_since, at)


def _take_answer_to_a_look(entry: JournalEntry, record: Record, look: Look, time: int, at: int) -> None:
    if time < entry.look_time or not isinstance(record, Notice | Decision):
        return
    entry.look_time = time
    entry.last_sent_at = max(entry.last_sent_at, at)
    entry.look_refusal = record.message if isinstance(record, Notice) and record.is_refusal else None
    if not entry.look_refusal:
        entry.look_rows = look.results or ()


def _take_answer(entry: JournalEntry, record: Record, cause: Event, at: int) -> None:
    is_start = isinstance(cause.body, Design)
    if isinstance(cause.body, Look):
        _take_answer_to_a_look(entry, record, cause.body, time=cause.time or at, at=at)
    elif isinstance(record, LevelAssigned):
        # Two copies that saw different tags can each have started it. All then go on with the same one.
        is_chosen = entry.design is None or (record.stream < entry.stream and not entry.has_ended)
        if isinstance(cause.body, Design) and is_chosen:
            entry.state.stream = record.stream
            entry.design = cause.body
            entry.start_time = cause.time
            entry.last_sent_at = entry.unedited_since = at
            entry.refused = None
    elif isinstance(record, Decision):
        entry.state.stream = entry.stream if entry.outcome else record.stream
    elif isinstance(record, Notice) and record.is_refusal and not record.held:
        # The loser of a race between two copies is refused too, and that is no news.
        is_news = entry.design is None if is_start else entry.design and cause.stream == entry.stream
        if is_news:
            entry.refused = RefusedEvent(event=cause, message=record.message, at=at)
