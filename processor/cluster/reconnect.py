"""Kafka clients for a service that runs for months. Each replaces itself when it would never reach Kafka again.

While a cluster's last broker shuts down, it lists no brokers. A librdkafka client that hears this can forget every
address for good, the bootstrap ones too (confluentinc/librdkafka issue 5301). Only a new client gets through then.
"""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Final

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from processor.cluster.client_settings import SHORT_TRIES
from processor.cluster.connection import Connection
from processor.cluster.probe import Probe
from processor.cluster.reading import Message
from processor.cluster.sending import new_producer
from processor.common.errors import FdrstreamError

QUIET_SECONDS: Final = 5.0
_PROBE_SECONDS: Final = 1.0

OnDelivery = Callable[[KafkaError | None, Message], None]


def _has_no_broker(client: Consumer | Producer, connection: Connection, topic: str) -> bool:
    # The question queues behind a fetch, and a time-out would close the connection.
    fetch_seconds = int(connection.client_settings.get("fetch.wait.max.ms", 0)) / 1000
    try:
        client.list_topics(topic, timeout=_PROBE_SECONDS + fetch_seconds)
    except KafkaException as error:
        return bool(error.args[0].code() == KafkaError._TRANSPORT)
    return False


class ReconnectingConsumer:
    """It is lost if it has no broker both before and after a new client got through. In an outage it is not."""

    def __init__(self, connection: Connection, connect: Callable[[], Consumer], topic: str) -> None:
        self._connection = connection
        self._connect = connect
        self._topic = topic
        self._quiet_since = time.monotonic()
        self._probe: Probe | None = None
        self.current = connect()

    def reconnect_if_lost(self, has_heard: bool) -> None:
        """Call it after each poll. It asks Kafka only when the consumer has been quiet."""
        if not has_heard and time.monotonic() - self._quiet_since < QUIET_SECONDS:
            return
        kafka_answers = self._probe is not None and self._probe.was_answered
        self._probe = None
        if not has_heard and _has_no_broker(self.current, self._connection, self._topic):
            if kafka_answers:
                lost, self.current = self.current, self._connect()
                lost.close()
            else:
                self._begin_probe()
        self._quiet_since = time.monotonic()

    def _begin_probe(self) -> None:
        with suppress(FdrstreamError):  # No token can be had now.
            admin = AdminClient(self._connection.librdkafka(dict(SHORT_TRIES)))
            self._probe = Probe(admin, self._topic, seconds=QUIET_SECONDS)

    def close(self) -> None:
        self.current.close()


class ReconnectingProducer:
    """If a message times out and the producer has no broker, the next go to a new producer.

    The old one keeps what it holds until each message is written or has timed out too. One that has a broker is kept:
    a new producer needs an id, for which a broker can wait 30 s on a controller that has gone silent.
    """

    def __init__(self, connection: Connection, settings: Mapping[str, Any]) -> None:
        self._connection = connection
        self._settings = dict(settings)
        self._current: Producer | None = new_producer(connection, self._settings)
        self._retired: list[Producer] = []
        self._is_suspect = False
        self._probing: threading.Thread | None = None
        self._lost: Producer | None = None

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
        if self._is_suspect and not (self._probing and self._probing.is_alive()):
            self._is_suspect = False
            self._probing = threading.Thread(target=self._probe, args=(self.current,), daemon=True)
            self._probing.start()
        if self._lost is self.current:
            self._lost = None
            with suppress(FdrstreamError):  # No token can be had now. The next time-out tries again.
                self.renew()

    def _probe(self, producer: Producer) -> None:
        """It blocks, which `poll` must not."""
        if _has_no_broker(producer, self._connection, self._connection.topics.events):
            self._lost = producer

    def close(self) -> None:
        """Frees them now. The garbage collector might do so in a producer's own thread, which aborts the process."""
        if self._current is None:
            return
        if self._probing:
            self._probing.join()
        producers = (*self._retired, self._current)
        self._lost = None
        self._current = None
        self._retired = []
        for producer in producers:
            with suppress(KafkaException):  # A producer that has failed for good says so again.
                producer.purge()
                producer.poll(0)
