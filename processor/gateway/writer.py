"""Sends events, and waits for the workers' answers. All of it runs on the event loop."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Final

from confluent_kafka import KafkaError, KafkaException

from processor.api.requests import Request
from processor.cluster.admin import explain
from processor.cluster.connection import Connection
from processor.cluster.partitioner import partition_for
from processor.cluster.reading import Message
from processor.cluster.renewing_producer import RenewingProducer
from processor.engine.records import Record
from processor.errors import Unavailable
from processor.gateway.problems import Problem

_SAFE_TO_REPEAT: Final = "the event may still take effect, and repeating the request is safe"
# A lone event leaves at once. Under load, a request to Kafka for each would cost more time than this wait.
_BUSY_FROM_WAITERS: Final = 32
_BUSY_LINGER_MS: Final = 15


@dataclass(eq=False)
class _Waiter:
    request: Request
    answer: asyncio.Future[Record]
    offset: int | None = None
    candidates: dict[int, Record] = field(default_factory=dict)  # By input offset. One can precede the delivery report.

    def settle(self) -> None:
        if self.offset in self.candidates and not self.answer.done():
            self.answer.set_result(self.candidates[self.offset])


def no_answer(cause: str) -> Problem:
    return Problem("no-answer", f"{cause}; {_SAFE_TO_REPEAT}")


def _recover_from(error: KafkaException, producer: RenewingProducer) -> None:
    if error.args[0].fatal() or error.args[0].code() == KafkaError._FATAL:
        producer.renew()


class Writer:
    def __init__(self, connection: Connection, partitions: Callable[[], int], timeout: float) -> None:
        self._connection = connection
        self._partitions = partitions
        timeout_ms = max(1000, int(timeout * 1000))
        self._producers = {
            linger: RenewingProducer(connection, {"linger.ms": linger, "message.timeout.ms": timeout_ms})
            for linger in (0, _BUSY_LINGER_MS)
        }
        self._waiters: dict[tuple[str | None, str | None], set[_Waiter]] = {}
        with suppress(KafkaException):  # Or the first event would wait for a timer that looks the topic up.
            for producer in self._producers.values():
                producer.current.list_topics(connection.topics.events, timeout=5)

    async def ask(self, request: Request) -> Record:
        """The record that answers this very event. It is in the model by then."""
        key = (request.event.stream, request.event.experiment_id)
        waiter = _Waiter(request, answer=asyncio.get_running_loop().create_future())
        waiters = self._waiters.setdefault(key, set())
        waiters.add(waiter)
        try:
            self._send(waiter)
            return await waiter.answer
        finally:
            waiters.discard(waiter)
            if not waiters:
                del self._waiters[key]

    def _send(self, waiter: _Waiter) -> None:
        def delivered(error: KafkaError | None, message: Message) -> None:
            if error is None:
                waiter.offset = message.offset()
                waiter.settle()
            elif not waiter.answer.done():
                cause = explain(error, "send the event")
                is_outage = isinstance(cause, Unavailable)
                waiter.answer.set_exception(no_answer(str(cause)) if is_outage else Problem("unavailable", str(cause)))

        stream = waiter.request.event.stream or ""
        linger = _BUSY_LINGER_MS if len(self._waiters) >= _BUSY_FROM_WAITERS else 0
        producer = self._producers[linger]
        try:
            producer.current.produce(
                self._connection.topics.events,
                value=waiter.request.data,
                key=stream.encode(),
                partition=partition_for(stream, self._partitions()),
                on_delivery=producer.watching(delivered),  # type: ignore[arg-type]
            )
        except BufferError:
            raise Problem(
                "overloaded", "too many events wait for Kafka, so this was not sent; try again soon"
            ) from None
        except KafkaException as error:
            _recover_from(error, producer)
            raise Problem("unavailable", str(explain(error, "send the event"))) from None

    def hear(self, records: list[Record]) -> None:
        """Call it often, even with nothing."""
        for producer in self._producers.values():
            try:
                producer.poll()
            except KafkaException as error:
                _recover_from(error, producer)
        for record in records:
            for waiter in self._waiters.get((record.stream, record.experiment_id), ()):
                if waiter.offset in (None, record.offset) and waiter.request.is_answered_by(record):
                    waiter.candidates[record.offset] = record
                    waiter.settle()

    def close(self) -> None:
        for producer in self._producers.values():
            producer.close()
