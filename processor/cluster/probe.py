"""Whether a client gets through to Kafka, asked without blocking."""

from confluent_kafka import TopicCollection
from confluent_kafka.admin import AdminClient

from processor.cluster.kafka_errors import TOPIC_UNSEEN


class Probe:
    """It asks about a topic, which need not exist.

    Never use `describe_cluster`: librdkafka aborts the process if the answer lists no brokers, as a fenced one's does.
    """

    def __init__(self, admin: AdminClient, topic: str, seconds: float) -> None:
        self._admin = admin  # It must outlive its request.
        self._answer = admin.describe_topics(TopicCollection([topic]), request_timeout=seconds)[topic]

    @property
    def is_done(self) -> bool:
        return bool(self._answer.done())

    @property
    def was_answered(self) -> bool:
        if not self.is_done:
            return False
        error = self._answer.exception()
        return error is None or error.args[0].code() in TOPIC_UNSEEN
