"""A producer for a service that runs for months."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from processor.cluster.connection import Connection
from processor.cluster.reading import Message
from processor.cluster.sending import new_producer
from processor.errors import FdrstreamError

OnDelivery = Callable[[KafkaError | None, Message], None]


class RenewingProducer:
    """After a message times out, the next go to a new producer, since the old may be stranded (see `stranding`).

    The old one keeps what it holds until each message is written or has timed out too.
    """

    def __init__(self, connection: Connection, settings: Mapping[str, Any]) -> None:
        self._connection = connection
        self._settings = dict(settings)
        self._current: Producer | None = new_producer(connection, self._settings)
        self._retired: list[Producer] = []
        self._is_suspect = False

    @property
    def current(self) -> Producer:
        if self._current is None:
            raise FdrstreamError("the client is closed")
        return self._current

    def watching(self, on_delivery: OnDelivery) -> OnDelivery:
        """The callback to give `current` with a message."""
        producer = self.current

        def report(error: KafkaError | None, message: Message) -> None:
            if error is not None and error.code() == KafkaError._MSG_TIMED_OUT and producer is self._current:
                self._is_suspect = True
            on_delivery(error, message)

        return report

    def renew(self) -> None:
        successor = new_producer(self._connection, self._settings)
        self._retired.append(self.current)
        self._current = successor

    def poll(self) -> None:
        """Call it often, from one thread."""
        for producer in self._retired:
            with suppress(KafkaException):
                producer.poll(0)
        self._retired = [producer for producer in self._retired if len(producer)]
        self.current.poll(0)
        if self._is_suspect:
            self._is_suspect = False
            with suppress(FdrstreamError):  # No token can be had now. The next time-out tries again.
                self.renew()

    def close(self) -> None:
        """Frees them now. The garbage collector might do so in a producer's own thread, which aborts the process."""
        if self._current is None:
            return
        producers = (*self._retired, self._current)
        self._current = None
        self._retired = []
        for producer in producers:
            with suppress(KafkaException):  # A producer that has failed for good says so again.
                producer.purge()
                producer.poll(0)
