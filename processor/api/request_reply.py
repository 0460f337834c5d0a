"""Sends requests, and matches the worker's records to them in a background thread."""

import os
import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException

from processor.api.answer import NoAnswer
from processor.api.forks import ForkAware
from processor.api.requests import Request
from processor.cluster.admin import REACH_SECONDS, Cluster, explain, partitions_of
from processor.cluster.connection import Connection
from processor.cluster.partitioner import partition_for
from processor.cluster.reading import Message, follow
from processor.cluster.renewing_producer import RenewingProducer
from processor.cluster.sending import produce
from processor.engine.core import Engine
from processor.engine.records import Record
from processor.errors import FdrstreamError, Unavailable
from processor.wire.payload import Malformed
from processor.wire.records import decode_record


@dataclass(eq=False)
class _Waiter:
    request: Request
    future: Future[Record] = field(default_factory=Future)
    offset: int | None = None
    candidates: dict[int, Record] = field(default_factory=dict)  # By input offset. One can precede the delivery report.

    def resolve(self, outcome: Record | BaseException | None) -> None:
        if outcome is not None and not self.future.done() and self.future.set_running_or_notify_cancel():
            if isinstance(outcome, BaseException):
                self.future.set_exception(outcome)
            else:
                self.future.set_result(outcome)


def no_answer(timeout: float) -> NoAnswer:
    return NoAnswer(f"no answer within {timeout:g} s; check that a worker is running, then make the same call again")


class RequestReply(ForkAware):
    """Safe to use from many threads. It reads the output topics from where they end when it is created."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        cluster = Cluster(connection, patience=min(max(timeout, 1.0), REACH_SECONDS))
        topics = connection.topics
        self._connection = connection
        self._timeout = timeout
        self._successor: RequestReply | None = None
        self._successor_locks: dict[int, threading.Lock] = {}
        self._registry = connection.registry()
        self._partitions = cluster.wait_for(*topics.outputs, seconds=timeout)
        self._starts = cluster.ends(partitions_of(topics.outputs, range(self._partitions)))
        settings = {"linger.ms": 0, "message.timeout.ms": max(1000, int(timeout * 1000))}
        self._producer = RenewingProducer(connection, settings)
        self._waiters: dict[bytes, set[_Waiter]] = {}
        self._lock = threading.RLock()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._listen, name="fdrstream-client", daemon=True)
        self._thread.start()
        self._watch_for_forks()

    def here(self) -> "RequestReply":
        """Itself, or in a forked child, a new one that all its threads share."""
        if not self.inherited:
            return self
        if self._failure:
            raise self._failure
        with self._successor_locks.setdefault(os.getpid(), threading.Lock()):  # A lock from before may be held.
            self._successor = self._successor or RequestReply(self._connection, self._timeout)
        return self._successor.here()

    def submit(self, request: Request) -> Future[Record]:
        """Cancel the future to stop waiting."""
        waiter = _Waiter(request)
        stream = request.event.stream
        if stream is None:  # Its notice would have no key to be found by.
            waiter.resolve(Engine().handle(request.event, request.data, partition=-1, offset=-1)[0])
            return waiter.future
        key = stream.encode()

        def delivered(error: KafkaError | None, message: Message) -> None:
            if error is None:
                waiter.offset = message.offset()
                waiter.resolve(waiter.candidates.get(waiter.offset))
            elif error.code() != KafkaError._MSG_TIMED_OUT:
                waiter.resolve(explain(error, "send the event"))

        with self._lock:
            if self._failure:
                raise self._failure
            self._waiters.setdefault(key, set()).add(waiter)
        waiter.future.add_done_callback(lambda _: self._forget(key, waiter))
        partition = partition_for(stream, self._partitions)
        try:
            produce(
                self._producer.current,
                topic=self._connection.topics.events,
                value=request.data,
                key=key,
                partition=partition,
                on_delivery=self._producer.watching(delivered),
            )
        except KafkaException as error:
            waiter.resolve(explain(error, "send the event"))
        return waiter.future

    def _forget(self, key: bytes, waiter: _Waiter) -> None:
        with self._lock:
            self._waiters[key].discard(waiter)
            if not self._waiters[key]:
                del self._waiters[key]

    def _listen(self) -> None:
        try:
            for messages in follow(self._connection, self._starts):
                if self._failure:
                    break
                self._producer.poll()
                for message in messages:
                    if message.key() in self._waiters:
                        with suppress(Malformed, Unavailable):
                            self._match(message.key() or b"", decode_record(message.value(), self._registry))
        except Exception as error:
            self._failure = explain(error, "send events") if isinstance(error, KafkaException) else error
        with self._lock:
            for waiter in [waiter for waiters in self._waiters.values() for waiter in waiters]:
                waiter.resolve(self._failure)

    def _match(self, key: bytes, record: Record) -> None:
        with self._lock:
            waiters = list(self._waiters.get(key, ()))
        for waiter in waiters:
            if waiter.offset in (None, record.offset) and waiter.request.is_answered_by(record):
                waiter.candidates[record.offset] = record
                waiter.resolve(None if waiter.offset is None else record)

    def close(self) -> None:
        self._failure = self._failure or FdrstreamError("the client is closed")
        if self.inherited:
            if self._successor:
                self._successor.close()
            return
        self._thread.join()
        self._producer.close()
