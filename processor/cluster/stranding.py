"""Telling when a consumer will never reach Kafka again.

While a cluster's last broker shuts down, it lists no brokers. A librdkafka client that hears this can forget every
address for good, the bootstrap ones too (confluentinc/librdkafka issue 5301). Only a new client gets through then.
"""

import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Final

from confluent_kafka import Consumer, KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from processor.cluster.connection import Connection
from processor.errors import FdrstreamError

QUIET_SECONDS: Final = 5.0
_PROBE_SECONDS: Final = 1.0


class _Scout:
    """A new client that asks for the cluster in the background."""

    def __init__(self, connection: Connection) -> None:
        self._admin = AdminClient(connection.librdkafka())
        self._answer: Future[Any] = self._admin.describe_cluster(request_timeout=QUIET_SECONDS)

    @property
    def got_through(self) -> bool:
        return self._answer.done() and self._answer.exception() is None


class Lookout:
    """A consumer is stranded if it has no broker both before and after a new client got through. An outage is not."""

    def __init__(self, connection: Connection, consumer: Consumer, topic: str) -> None:
        self._connection = connection
        self._consumer = consumer
        self._topic = topic
        self._quiet_since = time.monotonic()
        self._scout: _Scout | None = None

    def is_stranded(self, has_heard: bool) -> bool:
        """Call it after each poll. It asks Kafka only when the consumer has been quiet."""
        if not has_heard and time.monotonic() - self._quiet_since < QUIET_SECONDS:
            return False
        kafka_answers = self._scout is not None and self._scout.got_through
        self._scout = None
        is_cut_off = not has_heard and self._has_no_broker()
        if is_cut_off and not kafka_answers:
            with suppress(FdrstreamError):  # No token can be had now.
                self._scout = _Scout(self._connection)
        self._quiet_since = time.monotonic()
        return is_cut_off and kafka_answers

    def _has_no_broker(self) -> bool:
        # The question queues behind a fetch, and a time-out would close the connection.
        fetch_seconds = int(self._connection.client_settings.get("fetch.wait.max.ms", 0)) / 1000
        try:
            self._consumer.list_topics(self._topic, timeout=_PROBE_SECONDS + fetch_seconds)
        except KafkaException as error:
            return bool(error.args[0].code() == KafkaError._TRANSPORT)
        return False
