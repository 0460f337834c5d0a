"""Asking Kafka in a way that outlasts a silent broker, for which one long request would wait in vain."""

from collections.abc import Callable
from itertools import chain, repeat
from typing import Final, TypeVar

from confluent_kafka import Consumer, KafkaException, Producer
from confluent_kafka.admin import TopicMetadata

from processor.cluster.client_settings import TRY_SECONDS
from processor.cluster.kafka_errors import explain
from processor.common.retries import retry

T = TypeVar("T")
REQUEST_SECONDS: Final = 20.0  # Longer than a leader's election takes, by the brokers' defaults.
_SHORT_TRIES: Final = 4


def in_short_tries(ask: Callable[[float], T], patience: float = REQUEST_SECONDS) -> T:
    """`ask` gets its time-out, and raises `Unavailable` to be called again. A late try is long, for a slow cluster."""
    timeouts = chain(repeat(TRY_SECONDS, _SHORT_TRIES), repeat(REQUEST_SECONDS))
    return retry(lambda: ask(next(timeouts)), waits=repeat(0.2), seconds=patience)


def learn_topic(client: Producer | Consumer, topic: str) -> TopicMetadata:
    """Without this, librdkafka learns of a topic on a one-second timer."""

    def ask(timeout: float) -> TopicMetadata:
        try:
            found: TopicMetadata = client.list_topics(topic, timeout).topics[topic]
        except KafkaException as error:
            raise explain(error, f"look up {topic}") from None
        return found

    return in_short_tries(ask)
