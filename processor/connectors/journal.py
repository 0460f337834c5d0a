"""What Kafka says was sent for a platform's experiments, and what became of it."""

from dataclasses import dataclass
from typing import NamedTuple

from processor.connectors.platform import SOURCE
from processor.engine.events import Abandonment, Event
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.inputs import Design, Evidence


class RefusedEvent(NamedTuple):
    event: Event
    message: str
    at: int


@dataclass
class JournalEntry:
    """`design` is the start that was taken. `refused` is the latest event, if it was refused."""

    state: ExperimentState
    design: Design | None = None
    refused: RefusedEvent | None = None

    @property
    def stream(self) -> str:
        return self.state.stream

    @property
    def outcome(self) -> str | None:
        return self.state.decision.outcome if self.state.decision else self.state.repeated_outcome

    @property
    def has_ended(self) -> bool:
        return bool(self.outcome or self.state.waits)


class Journal:
    """It goes by id alone, so that an experiment stays in its first stream whatever becomes of its tags."""

    def __init__(self, source: str) -> None:
        self._source = source
        self.entries: dict[str, JournalEntry] = {}
        self.streams: set[str] = set()

    def follows(self, event: Event) -> bool:
        """Notes a start that is ours, and says whether this event is a start or an end of ours."""
        body = event.body
        if event.stream is None or event.experiment_id is None:
            return False
        if isinstance(body, Design) and body.labels.get(SOURCE) == self._source:
            self.entries.setdefault(
                event.experiment_id, JournalEntry(ExperimentState(event.stream, event.experiment_id))
            )
            self.streams.add(event.stream)
            return True
        return isinstance(body, Evidence | Abandonment) and event.experiment_id in self.entries

    def hear(self, record: Record, cause: Event | None, at: int) -> None:
        """`cause` is the input that it answers, if that is ours. Hearing a record again changes nothing."""
        entry = self.entries.get(cause.experiment_id or "" if cause else "")
        if entry and cause and record.experiment_id in (None, cause.experiment_id):
            _take_answer(entry, record, cause, at=at)
        entry = self.entries.get(record.experiment_id or "")
        if entry and entry.stream == record.stream:
            entry.state.take(record, published_at=at)


def _take_answer(entry: JournalEntry, record: Record, cause: Event, at: int) -> None:
    is_start = isinstance(cause.body, Design)
    if isinstance(record, LevelAssigned):
        # Two copies that saw different tags can each have started it. All then go on with the same one.
        is_chosen = entry.design is None or (record.stream < entry.stream and not entry.has_ended)
        if isinstance(cause.body, Design) and is_chosen:
            entry.state.stream = record.stream
            entry.design = cause.body
            entry.refused = None
    elif isinstance(record, Decision):
        entry.state.stream = entry.stream if entry.outcome else record.stream
    elif isinstance(record, Notice) and record.is_refusal and not record.held:
        # The loser of a race between two copies is refused too, and that is no news.
        is_news = entry.design is None if is_start else entry.design and cause.stream == entry.stream
        if is_news:
            entry.refused = RefusedEvent(event=cause, message=record.message, at=at)
