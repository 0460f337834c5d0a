"""Kafka's errors as ours, each with its cause and remedy."""

from typing import Final

from confluent_kafka import KafkaError, KafkaException

from processor.common.errors import FdrstreamError, Unavailable

TOPIC_UNSEEN: Final = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)


class NotAllowed(FdrstreamError):
    """The ACLs deny it. `topic` is set for a topic that may not be read."""

    topic: str | None = None


def explain(error: KafkaException | KafkaError, doing: str) -> FdrstreamError:
    """A Kafka error as one line that names the cause."""
    cause = error if isinstance(error, KafkaError) else error.args[0]
    if not isinstance(cause, KafkaError):
        return Unavailable(f"could not {doing}: {cause}")
    if "AUTHORIZATION" in cause.name():
        return NotAllowed(f"not allowed to {doing}: {cause.str()}; see the ACLs in docs/operating.md")
    if cause.code() in (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE):
        return FdrstreamError(f"could not {doing}: a message is larger than the topic's max.message.bytes; raise that")
    if cause.code() == KafkaError.INVALID_TRANSACTION_TIMEOUT:
        return FdrstreamError(f"could not {doing}: raise the brokers' transaction.max.timeout.ms to 30000 or more")
    return Unavailable(f"could not {doing}: {cause.str()}")
