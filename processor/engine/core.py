"""The engine: events in, records out, and the changed keys on request."""

from processor.engine import admission
from processor.engine.events import Abandonment, Configuration, Event, Look, Unusable
from processor.engine.lifecycle import Step
from processor.engine.records import Record
from processor.engine.state import Row, StreamState
from processor.procedures.inputs import Design, Evidence, Refusal
from processor.procedures.memory import Changes
from processor.procedures.rule import Referee

Store = dict[bytes, bytes]


def apply_changes(store: Store, changes: Changes) -> None:
    for key, value in changes.items():
        if value is None:
            del store[key]
        else:
            store[key] = value


class Engine:
    """Serves any number of streams. Results depend on the order of the events and on nothing else.

    The engine only reads `store`. After `take_changes`, apply the changes to the store before the next event, or
    drop the engine.
    """

    def __init__(self, store: Store | None = None, referee: Referee | None = None) -> None:
        self.store: Store = {} if store is None else store
        self._referee = referee
        self._streams: dict[str, StreamState] = {}
        self._changed: dict[str, StreamState] = {}

    def handle(self, event: Event, data: bytes = b"", partition: int = 0, offset: int = 0) -> list[Record]:
        """The records that an event causes. `data`, `partition` and `offset` are only quoted in them."""
        step, body, experiment_id, row = (
            Step(event, data, partition, offset),
            event.body,
            event.experiment_id or "",
            None,
        )
        if isinstance(body, Unusable) and not (body.is_configuration and event.stream):
            step.notify(body.code, body.message)
            return step.records
        assert event.stream
        stream = step.stream = self._streams.get(event.stream) or self._open(event.stream)
        if experiment_id:
            row = stream.rows.get(experiment_id)
        try:
            _check(stream, experiment_id, row, event)
        except Refusal as refusal:
            step.notify(refusal.code, refusal.message, row)
            if not isinstance(body, Configuration | Unusable) or stream.head.configured or stream.head.started:
                return step.records
            stream.head.configuration_refused = True
        else:
            if isinstance(body, Design):
                step.start(experiment_id, row, body)
            elif isinstance(body, (Evidence, Abandonment)):
                step.end(experiment_id, row, body)
            elif isinstance(body, Look) and row:
                step.observe(experiment_id, row, body)
            elif isinstance(body, Configuration):
                stream.adopt(admission.check_configuration(stream, body))
                stream.head.configured, stream.head.configuration_refused = True, False
                if event.acknowledge:
                    step.notify("accepted", f"the stream uses {stream.settings.procedure}")
        self._streams[event.stream] = self._changed[event.stream] = stream
        return step.records

    def refusal_of(self, event: Event) -> Refusal | None:
        """Why `handle` would refuse the event, if it would. Changes nothing."""
        if isinstance(event.body, Unusable):
            return Refusal(event.body.code, event.body.message)
        assert event.stream
        stream, experiment_id = self._streams.get(event.stream) or self._open(event.stream), event.experiment_id or ""
        try:
            _check(stream, experiment_id, stream.rows.get(experiment_id), event)
        except Refusal as refusal:
            return refusal
        return None

    def row(self, stream: str, experiment_id: str) -> Row | None:
        return (self._streams.get(stream) or self._open(stream)).rows.get(experiment_id)

    def take_changes(self) -> Changes:
        """Each key that changed since the last call, once. None deletes a key."""
        changes: Changes = {}
        for stream in self._changed.values():
            stream.save(changes)
        self._changed.clear()
        return changes

    def _open(self, name: str) -> StreamState:
        stream = StreamState(name, self.store.get, self._referee)
        if stream.head.started:  # Refused events must not fill the cache with streams that do not exist.
            self._streams[name] = stream
        return stream


def _check(stream: StreamState, experiment_id: str, row: Row | None, event: Event) -> None:
    body = event.body
    if isinstance(body, Design):
        admission.check_start(stream, experiment_id, row, body)
    elif isinstance(body, (Evidence, Abandonment)):
        admission.check_end(stream, experiment_id, row, body)
    elif isinstance(body, Look):
        admission.check_look(row, body)
    elif isinstance(body, Configuration):
        admission.check_configuration(stream, body)
    else:
        raise Refusal(body.code, body.message)
