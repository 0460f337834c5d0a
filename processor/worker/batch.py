"""The inputs of one transaction, and all that they cause."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from processor.cluster.transaction import Forward, Output
from processor.common.errors import FdrstreamError
from processor.common.store import Changes
from processor.common.text import quoted
from processor.engine.core import Engine, Store, apply_changes
from processor.engine.events import Event
from processor.engine.records import Record
from processor.wire.headers import Headers, headers_for
from processor.wire.partitioner import partition_for
from processor.worker.context import TaskContext
from processor.worker.tally import Tally


class Fetched(Protocol):
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Headers


class Batch:
    def __init__(self, context: TaskContext, engine: Engine, partition: int) -> None:
        self._context = context
        self._engine = engine
        self._partition = partition
        self.inputs: list[Fetched] = []
        self._records: list[Record] = []
        self._outputs: list[Output] = []
        self.tally = Tally()
        self.forwards: list[Forward] = []

    def handle(self, fetched: Fetched, event: Event) -> None:
        self.inputs.append(fetched)
        partition = self._partition
        data = fetched.value or b""
        if event.stream is None or (home := partition_for(event.stream, self._context.partitions)) == partition:
            self._records += self._engine.handle(event, data=data, partition=partition, offset=fetched.offset)
        else:
            headers = headers_for(event, data, original=fetched.headers)
            key = event.stream.encode()
            self.forwards.append(Forward(offset=fetched.offset, target=home, key=key, value=data, headers=headers))

    def encode(self) -> None:
        """Turn the records so far into outputs."""
        encode = self._context.encode
        topic_of = self._context.topic_of
        self._outputs += [
            (topic_of[type(record)], record.stream.encode() if record.stream else None, encode(record))
            for record in self._records
        ]
        self.tally.add(self._records)
        self._records.clear()

    def seal(self) -> tuple[list[Output], Changes]:
        self.encode()
        return self._outputs, self._engine.take_changes()


class Fault(NamedTuple):
    """An input that this worker cannot answer. Its partition waits there."""

    offset: int
    cause: str
    event: Event | None = None  # If it could be read.
    error: Exception | None = None

    @property
    def stream(self) -> str | None:
        return self.event.stream if self.event else None

    def describe(self, partition: int) -> str:
        stream = "" if self.stream is None else f" of stream {quoted(self.stream)}"
        return (
            f"partition {partition} is paused at offset {self.offset}, an input{stream}: {self.cause}, or skip that "
            f"one input with `fdrstream set-aside {partition}:{self.offset}`"
        )


def find_fault(
    context: TaskContext, store: Store, partition: int, inputs: Sequence[Fetched], read: Callable[[Fetched], Event]
) -> Fault | None:
    """Take the inputs one at a time, on a copy of the state, until one raises."""
    engine = Engine(dict(store))
    for fetched in inputs:
        event = None
        try:
            event = read(fetched)
            batch = Batch(context, engine, partition)
            batch.handle(fetched, event)
            apply_changes(engine.store, batch.seal()[1])
        except (FdrstreamError, MemoryError):
            raise  # No fault of the input's.
        except Exception as error:
            cause = f"the engine raised {quoted(error, width=200)}; upgrade to a release that fixes this"
            return Fault(offset=fetched.offset, cause=cause, event=event, error=error)
    return None
