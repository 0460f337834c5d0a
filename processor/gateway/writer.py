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
from processor.cluster.sending import new_producer
from processor.engine.records import Record
from processor.errors import Unavailable
from processor.gateway.problems import Problem

_SAFE_TO_REPEAT: Final = "the event may still take effect, and repeating the request is safe"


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


class Writer:
    def __init__(self, connection: Connection, partitions: Callable[[], int], timeout: float) -> None:
        self._connection = connection
        self._partitions = partitions
        self._settings = {"linger.ms": 0, "message.timeout.ms": max(1000, int(timeout * 1000))}
        self._producer = new_producer(connection, self._settings)
        self._waiters: dict[tuple[str | None, str | None], set[_Waiter]] = {}
        with suppress(KafkaException):  # Or the first event would wait for a timer that looks the topic up.
            self._producer.list_topics(connection.topics.events, timeout=5)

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
        try:
            self._producer.produce(
                self._connection.topics.events,
                value=waiter.request.data,
                key=stream.encode(),
                partition=partition_for(stream, self._partitions()),
                on_delivery=delivered,  # type: ignore[arg-type]
            )
        except BufferError:
            raise Problem(
                "overloaded", "too many events wait for Kafka, so this was not sent; try again soon"
            ) from None
        except KafkaException as error:
            self._recover_from(error)
            raise Problem("unavailable", str(explain(error, "send the event"))) from None

    def hear(self, records: list[Record]) -> None:
        """Call it often, even with nothing."""
        try:
            self._producer.poll(0)
        except KafkaException as error:
            self._recover_from(error)
        for record in records:
            for waiter in self._waiters.get((record.stream, record.experiment_id), ()):
                if waiter.offset in (None, record.offset) and waiter.request.is_answered_by(record):
                    waiter.candidates[record.offset] = record
                    waiter.settle()

    def _recover_from(self, error: KafkaException) -> None:
        if error.args[0].fatal() or error.args[0].code() == KafkaError._FATAL:
            self._producer = new_producer(self._connection, self._settings)

    def close(self) -> None:
        with suppress(KafkaException):
            self._producer.purge()
            self._producer.poll(0)
