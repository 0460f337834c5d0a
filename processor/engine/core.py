"""The engine: events in, records out, and the changed keys on request."""

from operator import countOf
from typing import Any, assert_never

from processor.common.errors import Refusal
from processor.common.revisions import REVISIONS
from processor.common.store import Changes
from processor.engine import admission, corrections, looks, record_builders
from processor.engine.events import Abandonment, Configuration, CorrectionRequest, Event, Look, Stall, Unusable
from processor.engine.lifecycle import Step
from processor.engine.record_builders import Trigger
from processor.engine.records import BEFORE_A_REMEDY, Record
from processor.engine.state import Row, StreamState
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import TieBreaker

Store = dict[bytes, bytes]


def apply_changes(store: Store, changes: Changes) -> None:
    for key, value in changes.items():
        if value is None:
            del store[key]
        else:
            store[key] = value


def keys_after(store: Store, changes: Changes) -> int:
    """How many keys the store would have with the changes."""
    known = sum(map(store.__contains__, changes))
    deleted = countOf(changes.values(), None)
    return len(store) + len(changes) - known - deleted


class Engine:
    """Serves any number of streams. Results depend on the order of the events and on nothing else.

    The engine only reads `store`. After `take_changes`, apply the changes to the store before the next event, or
    drop the engine.
    """

    def __init__(self, store: Store | None = None, tie_breaker: TieBreaker | None = None) -> None:
        self.store: Store = {} if store is None else store
        self._tie_breaker = tie_breaker
        self._streams: dict[str, StreamState] = {}
        self._changed: dict[str, StreamState] = {}

    def handle(self, event: Event, data: bytes = b"", partition: int = 0, offset: int = 0) -> list[Record]:
        """The records that an event causes. `data`, `partition` and `offset` are only quoted in them."""
        body = event.body
        if type(body) is Unusable and not (body.is_configuration and event.stream):
            trigger = Trigger(event=event, data=data, partition=partition, offset=offset)
            return [record_builders.notice(trigger, code=body.code, message=body.message)]
        assert event.stream
        stream = self._streams.get(event.stream) or self._open(event.stream)
        if stream.revision != event.revision:
            stream.answer_as(event.revision)
        step = Step(event=event, data=data, partition=partition, offset=offset, stream=stream, records=[])
        row = stream.rows.get(event.experiment_id) if event.experiment_id else None
        try:
            checked = _check(stream, row, event)
        except Refusal as refusal:
            step.notify(refusal.code, refusal.message, row)
            if not _leaves_a_trace(step, row, refusal):
                return step.records
        else:
            _apply(step, row, checked)
            if row and row.outcome:
                stream.rows.seal(event.experiment_id or "")
        self._streams[event.stream] = stream
        self._changed[event.stream] = stream
        return step.records

    def row(self, stream: str, experiment_id: str) -> Row | None:
        return (self._streams.get(stream) or self._open(stream)).rows.get(experiment_id)

    def next_top_up(self, stream: str) -> float:
        return (self._streams.get(stream) or self._open(stream)).rule.next_top_up()

    def level_cap(self, stream: str) -> float:
        return (self._streams.get(stream) or self._open(stream)).rule.level_cap()

    def take_changes(self) -> Changes:
        """Each key that changed since the last call, once. None deletes a key."""
        changes: Changes = {}
        for stream in self._changed.values():
            stream.save(changes)
        self._changed.clear()
        return changes

    def save(self) -> None:
        """Take the changes and apply them, for a store that only this engine uses."""
        apply_changes(self.store, self.take_changes())

    def _open(self, name: str) -> StreamState:
        stream = StreamState(name, self.store.get, self._tie_breaker)
        if stream.counters.started:  # Refused events must not fill the cache with streams that do not exist.
            self._streams[name] = stream
        return stream


def _leaves_a_trace(step: Step, row: Row | None, refusal: Refusal) -> bool:
    """Two refusals do: that of a new stream's configuration, and that of results which contradict an early win."""
    event = step.event
    counters = step.stream.counters
    if isinstance(event.body, Configuration | Unusable) and not (counters.configured or counters.started):
        counters.configuration_refused = True
        return True
    results = event.body.results if isinstance(event.body, Evidence | Look) else None
    if results and row and refusal.code == "duplicate" and REVISIONS[event.revision].offers_corrections:
        return step.review(event.experiment_id or "", row, results)
    return False


def _check(stream: StreamState, row: Row | None, event: Event) -> Any:
    """Raises `Refusal`, or returns what the check worked out that `_apply` needs too."""
    body = event.body
    if type(body) is Design:  # With msgspec's classes, an `isinstance` that fails is slow.
        return admission.check_start(stream, experiment_id=event.experiment_id or "", row=row, design=body)
    if type(body) is Evidence or type(body) is Abandonment:
        if row and row.first_end is not None:
            corrections.check_not_superseded(row, body)
        return admission.check_end(stream, experiment_id=event.experiment_id or "", row=row, end=body)
    if isinstance(body, Look):
        return looks.check(row, body, revision=event.revision)
    if isinstance(body, CorrectionRequest):
        return corrections.check(stream, row, body)
    if isinstance(body, Stall):  # Like a refusal, it leaves only a notice.
        if not body.cause:
            raise Refusal("resumed", "its connector can go on with it")
        raise Refusal("stalled", body.cause + (BEFORE_A_REMEDY + body.remedy if body.remedy else ""))
    if isinstance(body, Configuration):
        return admission.check_configuration(stream, body)
    if isinstance(body, Unusable):
        raise Refusal(body.code, body.message)
    assert_never(body)


def _apply(step: Step, row: Row | None, checked: Any) -> None:
    body = step.event.body
    experiment_id = step.event.experiment_id or ""
    if type(body) is Design:
        step.start(experiment_id, held=row, design=body)
    elif type(body) is Evidence or type(body) is Abandonment:
        step.end(experiment_id, row, body, pairs=checked)
    elif isinstance(body, Look):
        assert row
        step.observe(experiment_id, row, body, pairs=checked)
    elif isinstance(body, CorrectionRequest):
        assert row
        step.correct(experiment_id, before=row, request=body, checked=checked)
    elif isinstance(body, Configuration):
        step.configure(settings=checked)
    elif not isinstance(body, Unusable | Stall):  # Which `_check` has refused.
        assert_never(body)
