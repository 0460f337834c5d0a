"""Whose fault it is that a worker process must end: the operator's, another service's, or its own."""

from typing import Final, NamedTuple

import confluent_kafka
from aiokafka import errors

from processor.cluster.kafka_errors import explain
from processor.common.errors import FdrstreamError, Unavailable

_FENCED: Final = (
    confluent_kafka.KafkaError._FENCED,
    confluent_kafka.KafkaError.PRODUCER_FENCED,
    confluent_kafka.KafkaError.INVALID_PRODUCER_EPOCH,
)
_SESSION_TIMEOUT: Final = (
    "the brokers refuse this --session-timeout; it must lie between their group.min.session.timeout.ms, which is 6 s "
    "by default, and their group.max.session.timeout.ms"
)


class Diagnosis(NamedTuple):
    message: str
    is_mistake: bool = False  # A restart would not help.
    is_outage: bool = False
    is_bug: bool = False


def diagnose(error: BaseException) -> Diagnosis:
    if isinstance(error, confluent_kafka.KafkaException):
        found = diagnose(explain(error, "write in a transaction"))
        # A worker that is fenced again and again is too slow for its group, and that is its own fault.
        is_fenced = isinstance(error.args[0], confluent_kafka.KafkaError) and error.args[0].code() in _FENCED
        return found._replace(is_outage=False) if is_fenced else found
    if isinstance(error, errors.GroupAuthorizationFailedError | errors.TopicAuthorizationFailedError):
        return Diagnosis(f"not allowed to read: {error}; see the ACLs in docs/operating.md", is_mistake=True)
    if isinstance(error, errors.InvalidSessionTimeoutError):
        return Diagnosis(_SESSION_TIMEOUT, is_mistake=True)
    message = str(error) or repr(error)
    if isinstance(error, Unavailable | errors.KafkaError | ConnectionError | TimeoutError):
        return Diagnosis(message, is_outage=True)
    if isinstance(error, FdrstreamError):
        return Diagnosis(message, is_mistake=True)
    return Diagnosis(f"{type(error).__name__}: {message}", is_bug=True)
