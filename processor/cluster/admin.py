"""The admin client: each request that it makes of a cluster."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from itertools import repeat
from typing import Any, Final, Literal, TypeVar

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import (
    AclOperation,
    AdminClient,
    ConfigResource,
    OffsetSpec,
    ResourceType,
    TopicMetadata,
)
from confluent_kafka.cimpl import NewTopic

from processor.cluster.client_settings import SHORT_TRIES, TRY_SECONDS
from processor.cluster.connection import LIBRDKAFKA_LOG, Connection
from processor.cluster.kafka_errors import TOPIC_UNSEEN, explain
from processor.cluster.offsets import OpenTransaction, TopicAndPartition
from processor.cluster.probe import Probe
from processor.cluster.short_tries import REQUEST_SECONDS, in_short_tries
from processor.cluster.topic_settings import needed_settings, wished_settings
from processor.common.errors import FdrstreamError, Unavailable
from processor.common.retries import retry
from processor.wire.partitioner import DEFAULT_PARTITIONS

T = TypeVar("T")
REACH_SECONDS: Final = 10.0
_CREATE_SECONDS: Final = 60.0
_SETTING_REFUSED: Final = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG)

TopicAccess = Literal["readable", "missing", "denied"]


class Cluster:
    """A cluster that answered. Creating one raises a clear error within `patience` seconds if it does not."""

    def __init__(self, connection: Connection, patience: float = REACH_SECONDS) -> None:
        self.connection = connection
        self.topics = connection.topics
        errors: list[KafkaError] = []
        # Another thread may replace it, so whoever waits for an answer holds on to the one that was asked.
        self._admin = self._reporting_to(errors)
        deadline = time.monotonic() + patience
        while (left := deadline - time.monotonic()) > 0:
            probe = Probe(self._admin, self.topics.events, seconds=min(left, TRY_SECONDS))
            while not probe.is_done and time.monotonic() < deadline + 1:
                self._admin.poll(0.01)
                self._raise_if_turned_away(errors)
            if probe.was_answered:
                self.broker_ids = self._listed_brokers(seconds=min(left, TRY_SECONDS))
                if self.broker_ids:
                    return
                self._admin = self._reporting_to(errors)  # One that has heard of no broker can be lost for good.
            time.sleep(0.1)
        hint = "check --brokers and --security-protocol, or start a broker with `fdrstream broker`"
        raise Unavailable(f"cannot reach Kafka at {connection.brokers}; {hint}")

    def _reporting_to(self, errors: list[KafkaError]) -> AdminClient:
        try:
            return AdminClient(self.connection.librdkafka({**SHORT_TRIES, "error_cb": errors.append}))
        except KafkaException as error:
            raise self._unusable_settings(error.args[0].str()) from None

    def _listed_brokers(self, seconds: float) -> list[int]:
        try:
            return list(self._admin.list_topics(self.topics.events, timeout=seconds).brokers)
        except KafkaException:
            return []

    def _unusable_settings(self, complaint: str) -> FdrstreamError:
        """librdkafka's complaint quotes the value, which may be a secret."""
        for name, value in self.connection.client_settings.items():
            alone: dict[str, Any] = {name: value, "log_level": 0, "logger": LIBRDKAFKA_LOG}
            try:
                AdminClient(alone)
            except KafkaException as error:
                unknown = "No such" in error.args[0].str()
                problem = "is not one of librdkafka's" if unknown else "has a value that librdkafka does not take"
                return FdrstreamError(f"the client setting {name} {problem}")
        return FdrstreamError(f"the TLS files or the client settings cannot be used: {complaint}")

    def _raise_if_turned_away(self, errors: list[KafkaError]) -> None:
        where = f"Kafka at {self.connection.brokers}"
        while errors:
            error = errors.pop()
            code = error.code()
            text = error.str()
            if code == KafkaError._AUTHENTICATION and "Disconnected" not in text and "Broker transport" not in text:
                by_token = self.connection.uses_oauth
                what = (
                    "the token's issuer, audience and scope"
                    if by_token
                    else "the SASL username, password and mechanism"
                )
                raise FdrstreamError(f"{where} refused the login; check {what}")
            if "certificate verify failed" in text:
                raise FdrstreamError(f"the certificate of {where} is not trusted; check --ssl-ca and the host name")
            if "alert" in text and ("certificate" in text or "unknown ca" in text):
                raise FdrstreamError(f"{where} refused the client's certificate; check --ssl-cert and --ssl-key")

    def ask(self, doing: str, request: Callable[[AdminClient, float], T], patience: float = REQUEST_SECONDS) -> T:
        """`request` gets a client and its time-out, and is made again after an outage, for `patience` seconds."""

        def once(timeout: float) -> T:
            try:
                return request(self._admin, timeout)
            except KafkaException as error:
                problem = explain(error, doing)
            if isinstance(problem, Unavailable):  # The client may be lost, or know only old leaders.
                with suppress(FdrstreamError):  # No token can be had now.
                    self._admin = AdminClient(self.connection.librdkafka(dict(SHORT_TRIES)))
            raise problem

        return in_short_tries(once, patience=patience)

    def partition_counts(self) -> dict[str, int]:
        return {name: len(topic.partitions) for name, topic in self.existing_topics().items()}

    def existing_topics(self) -> dict[str, TopicMetadata]:
        """Those of ours that may be seen."""
        metadata = self.ask("list the topics", lambda admin, timeout: admin.list_topics(timeout=timeout))
        return {name: metadata.topics[name] for name in self.topics.all if name in metadata.topics}

    def wait_for(self, *topics: str, seconds: float = 0) -> int:
        """The first topic's partition count, once all the topics exist."""

        def count() -> int:
            counts = self.partition_counts()
            if missing := [topic for topic in topics if not counts.get(topic)]:
                raise Unavailable(
                    f"the topic {missing[0]} does not exist, or may not be seen; "
                    "start `fdrstream worker` with the same --brokers and --namespace"
                )
            return counts[topics[0]]

        return retry(count, waits=repeat(0.2), seconds=seconds)

    def create_topics(
        self, partitions: int | None = None, replication: int | None = None, max_input_bytes: int | None = None
    ) -> None:
        """Create those that are missing. Three copies and two in sync, as far as there are brokers."""
        existing = self.partition_counts()
        partitions = next(iter(existing.values()), partitions or DEFAULT_PARTITIONS)
        replication = replication or min(3, len(self.broker_ids))
        missing = [topic for topic in self.topics.all if topic not in existing]
        needed = {topic: needed_settings(self.topics, topic) for topic in missing}
        wished = {
            topic: wished_settings(self.topics, topic, replication=replication, max_input_bytes=max_input_bytes)
            for topic in missing
        }
        failures = self._create(wished, partitions=partitions, replication=replication)
        # A managed service can keep some settings to itself.
        again = {topic: needed[topic] for topic, error in failures.items() if error.code() in _SETTING_REFUSED}
        failures = {topic: error for topic, error in failures.items() if topic not in again}
        for topic, error in (failures | self._create(again, partitions=partitions, replication=replication)).items():
            if error.code() == KafkaError.INVALID_REPLICATION_FACTOR:
                raise FdrstreamError(f"cannot create {topic}: {error.str()}; check --replication")
            if error.code() in _SETTING_REFUSED:
                raise FdrstreamError(f"cannot create {topic}: {error.str()}")
            raise explain(error, f"create {topic}")
        self.wait_for(*self.topics.all, seconds=REQUEST_SECONDS)

    def _create(self, topics: dict[str, dict[str, str]], partitions: int, replication: int) -> dict[str, KafkaError]:
        wanted = [
            NewTopic(topic, num_partitions=partitions, replication_factor=replication, config=settings)
            for topic, settings in topics.items()
        ]
        admin = self._admin
        requests = admin.create_topics(wanted, request_timeout=_CREATE_SECONDS) if wanted else {}
        errors = {topic: error.args[0] for topic, request in requests.items() if (error := request.exception())}
        return {topic: error for topic, error in errors.items() if error.code() != KafkaError.TOPIC_ALREADY_EXISTS}

    def topic_settings(self, topic: str) -> dict[str, str]:
        return self._settings(ConfigResource(ResourceType.TOPIC, topic))

    def broker_settings(self) -> dict[str, str]:
        """Nothing, where they may not be read."""
        try:
            return self._settings(ConfigResource(ResourceType.BROKER, str(self.broker_ids[0])), patience=0)
        except FdrstreamError:
            return {}

    def _settings(self, resource: ConfigResource, patience: float = REQUEST_SECONDS) -> dict[str, str]:
        """Not every service that speaks Kafka's protocol reports every setting."""
        found = self.ask(
            f"read the settings of {resource.name}",
            lambda admin, timeout: admin.describe_configs([resource], request_timeout=timeout)[resource].result(),
            patience=patience,
        )
        return {name: entry.value for name, entry in found.items() if entry.value is not None}

    def _describe(self, *topics: str, with_rights: bool = False) -> dict[str, Future[Any]]:
        """Each is done. It has failed only for a topic that is missing, or may not be seen."""

        def request(admin: AdminClient, timeout: float) -> dict[str, Future[Any]]:
            answers: dict[str, Future[Any]] = admin.describe_topics(
                TopicCollection(list(topics)), include_authorized_operations=with_rights, request_timeout=timeout
            )
            for answer in answers.values():
                if (error := answer.exception()) and error.args[0].code() not in TOPIC_UNSEEN:
                    raise error
            return answers

        return self.ask(f"describe {topics[0]}", request)

    def surely_lacks(self, topic: str) -> bool:
        return self.access_to(topic) == "missing"

    def access_to(self, topic: str) -> TopicAccess:
        """A service that does not report rights is taken to allow reading."""
        answer = self._describe(topic, with_rights=True)[topic]
        if error := answer.exception():
            return "missing" if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART else "denied"
        rights = answer.result().authorized_operations
        return "readable" if not rights or AclOperation.READ in rights else "denied"

    def topic_ids(self) -> dict[str, str]:
        """For those of ours that exist and may be seen. A topic that is made again gets another."""
        answers = self._describe(*self.topics.all)
        return {topic: str(answer.result().topic_id) for topic, answer in answers.items() if not answer.exception()}

    def _offsets(
        self,
        topic_partitions: list[TopicAndPartition],
        spec: Any,
        isolation: IsolationLevel,
        patience: float = REQUEST_SECONDS,
    ) -> dict[TopicAndPartition, int]:
        def request(admin: AdminClient, timeout: float) -> dict[TopicAndPartition, int]:
            wanted = {TopicPartition(*place): spec for place in topic_partitions}
            answers = admin.list_offsets(wanted, isolation_level=isolation, request_timeout=timeout)
            found = {(asked.topic, asked.partition): each.result().offset for asked, each in answers.items()}
            if min(found.values(), default=0) < 0:  # librdkafka can give this, and no error, after a time-out.
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            return found

        if not topic_partitions:
            return {}
        return self.ask(f"read the offsets of {topic_partitions[0][0]}", request, patience=patience)

    def beginnings(self, topic_partitions: list[TopicAndPartition]) -> dict[TopicAndPartition, int]:
        return self._offsets(topic_partitions, spec=OffsetSpec.earliest(), isolation=IsolationLevel.READ_UNCOMMITTED)  # type: ignore[no-untyped-call]

    def ends(
        self, topic_partitions: list[TopicAndPartition], committed: bool = True, patience: float = REQUEST_SECONDS
    ) -> dict[TopicAndPartition, int]:
        """Where the first open transaction begins, or with `committed` off, the very end."""
        isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(topic_partitions, OffsetSpec.latest(), isolation, patience=patience)  # type: ignore[no-untyped-call]

    def settled_ends(self, topic_partitions: list[TopicAndPartition]) -> dict[TopicAndPartition, int]:
        return self.settle(topic_partitions)[0]

    def settle(
        self, topic_partitions: list[TopicAndPartition], patience: float = 5.0
    ) -> tuple[dict[TopicAndPartition, int], list[OpenTransaction]]:
        """The committed ends once the transactions that are open now have ended, and those that outlast patience.

        A commit returns before its markers are written, so a plain look can miss records that are already final.
        """
        written = self.ends(topic_partitions, committed=False)
        deadline = time.monotonic() + patience
        while True:
            ends = self.ends(topic_partitions)
            still_open = [OpenTransaction(*place, end) for place, end in sorted(ends.items()) if end < written[place]]
            if not still_open or time.monotonic() > deadline:
                return ends, still_open
            time.sleep(0.02)
