"""Reaching a cluster, and making and checking the topics."""

import time
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Final

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, ClusterMetadata, ConfigResource, OffsetSpec, ResourceType
from confluent_kafka.cimpl import NewTopic

from processor.cluster.connection import Connection
from processor.cluster.partitioner import DEFAULT_PARTITIONS
from processor.errors import FdrstreamError, Unavailable

REACH_SECONDS: Final = 10.0
REQUEST_SECONDS: Final = 20.0
_KEEP_FOR_EVER: Final = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
# Small segments, because only closed ones are compacted and recovery reads all the rest.
_COMPACT: Final = {"cleanup.policy": "compact", "segment.bytes": str(64 * 2**20)}

TopicAndPartition = tuple[str, int]
Offsets = Mapping[TopicAndPartition, int]


def partitions_of(topics: Iterable[str], numbers: Collection[int]) -> list[TopicAndPartition]:
    return [(topic, number) for topic in topics for number in numbers]


def explain(error: KafkaException | KafkaError, doing: str) -> FdrstreamError:
    """A Kafka error as one line that names the cause."""
    cause = error if isinstance(error, KafkaError) else error.args[0]
    if not isinstance(cause, KafkaError):
        return Unavailable(f"could not {doing}: {cause}")
    if "AUTHORIZATION" in cause.name():
        return FdrstreamError(f"not allowed to {doing}: {cause.str()}; see the ACLs in docs/operating.md")
    return Unavailable(f"could not {doing}: {cause.str()}")


class Cluster:
    """A cluster that answered. Creating one raises a clear error within `REACH_SECONDS` if it does not."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.topics = connection.topics
        errors: list[KafkaError] = []
        try:
            self._admin = AdminClient(connection.librdkafka({"error_cb": errors.append}))
        except KafkaException as error:
            raise FdrstreamError(f"the TLS files cannot be used: {error.args[0].str()}") from None
        deadline = time.monotonic() + REACH_SECONDS
        request = self._admin.describe_cluster(request_timeout=REACH_SECONDS)
        while not request.done() and time.monotonic() < deadline + 1:
            self._admin.poll(0.01)
            self._raise_if_turned_away(errors)
        if not request.done() or request.exception():
            hint = "check --brokers and --security-protocol, or start a broker with `fdrstream broker`"
            raise Unavailable(f"cannot reach Kafka at {connection.brokers}; {hint}")
        self.broker_count = len(request.result().nodes)

    def _raise_if_turned_away(self, errors: list[KafkaError]) -> None:
        where = f"Kafka at {self.connection.brokers}"
        while errors:
            error = errors.pop()
            code = error.code()
            text = error.str()
            if code == KafkaError._AUTHENTICATION and "Disconnected" not in text and "Broker transport" not in text:
                raise FdrstreamError(f"{where} refused the login; check the SASL username, password and mechanism")
            if "certificate verify failed" in text:
                raise FdrstreamError(f"the certificate of {where} is not trusted; check --ssl-ca and the host name")
            if "alert" in text and ("certificate" in text or "unknown ca" in text):
                raise FdrstreamError(f"{where} refused the client's certificate; check --ssl-cert and --ssl-key")

    def partition_counts(self) -> dict[str, int]:
        """For those of our topics that exist and may be seen."""
        try:
            metadata: ClusterMetadata = self._admin.list_topics(timeout=REQUEST_SECONDS)
        except KafkaException as error:
            raise explain(error, "list the topics") from None
        return {name: len(metadata.topics[name].partitions) for name in self.topics.all if name in metadata.topics}

    def wait_for(self, *topics: str, seconds: float = 0) -> int:
        """The first topic's partition count, once all the topics exist."""
        deadline = time.monotonic() + seconds
        while missing := [topic for topic in topics if not (counts := self.partition_counts()).get(topic)]:
            if time.monotonic() >= deadline:
                raise Unavailable(
                    f"the topic {missing[0]} does not exist, or may not be seen; "
                    "start `fdrstream worker` with the same --brokers and --namespace"
                )
            time.sleep(0.2)
        return counts[topics[0]]

    def create_topics(self, partitions: int | None = None, replication: int | None = None) -> None:
        """Create those that are missing. Three copies and two in sync, as far as there are brokers."""
        existing = self.partition_counts()
        partitions = next(iter(existing.values()), partitions or DEFAULT_PARTITIONS)
        replication = replication or min(3, self.broker_count)
        safety = {"min.insync.replicas": str(2 if replication >= 3 else 1), "unclean.leader.election.enable": "false"}
        wanted = [
            NewTopic(
                topic, num_partitions=partitions, replication_factor=replication, config=safety | self._policy(topic)
            )
            for topic in self.topics.all
            if topic not in existing
        ]
        for topic, request in (self._admin.create_topics(wanted) if wanted else {}).items():
            try:
                request.result()
            except KafkaException as error:
                if error.args[0].code() in (KafkaError.INVALID_REPLICATION_FACTOR, KafkaError.POLICY_VIOLATION):
                    raise FdrstreamError(f"cannot create {topic}: {error.args[0].str()}") from None
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise explain(error, f"create {topic}") from None
        self.wait_for(*self.topics.all, seconds=REQUEST_SECONDS)

    def _policy(self, topic: str) -> dict[str, str]:
        return _COMPACT if topic == self.topics.changelog else _KEEP_FOR_EVER

    def check_retention(self) -> None:
        resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in self.topics.all]
        for resource, request in self._admin.describe_configs(resources, request_timeout=REQUEST_SECONDS).items():
            try:
                found = request.result()
            except KafkaException as error:
                raise explain(error, f"read the settings of {resource.name}") from None
            for name, value in self._policy(resource.name).items():
                if name != "segment.bytes" and found[name].value != value:
                    raise FdrstreamError(
                        f"{resource.name} has {name}={found[name].value}, so Kafka may delete what the worker or an "
                        f"audit needs; set {name}={value} on that topic"
                    )

    def _offsets(
        self, topic_partitions: list[TopicAndPartition], spec: Any, isolation: IsolationLevel
    ) -> dict[TopicAndPartition, int]:
        deadline = time.monotonic() + REQUEST_SECONDS
        while True:
            wanted = {TopicPartition(*place): spec for place in topic_partitions}
            admin = self._admin
            requests = admin.list_offsets(wanted, isolation_level=isolation, request_timeout=REQUEST_SECONDS)
            try:
                return {(asked.topic, asked.partition): request.result().offset for asked, request in requests.items()}
            except KafkaException as error:
                problem = explain(error, f"read the offsets of {topic_partitions[0][0]}")
                if not isinstance(problem, Unavailable) or time.monotonic() > deadline:
                    raise problem from None
                # A leader is being chosen. librdkafka would go on asking with what it knew before.
                time.sleep(0.2)
                self._admin = AdminClient(self.connection.librdkafka())

    def beginnings(self, topic_partitions: list[TopicAndPartition]) -> dict[TopicAndPartition, int]:
        return self._offsets(topic_partitions, spec=OffsetSpec.earliest(), isolation=IsolationLevel.READ_UNCOMMITTED)  # type: ignore[no-untyped-call]

    def ends(self, topic_partitions: list[TopicAndPartition], committed: bool = True) -> dict[TopicAndPartition, int]:
        """Where the first open transaction begins, or with `committed` off, the very end."""
        isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(topic_partitions, OffsetSpec.latest(), isolation)  # type: ignore[no-untyped-call]

    def settled_ends(
        self, topic_partitions: list[TopicAndPartition], patience: float = 5.0
    ) -> dict[TopicAndPartition, int]:
        """The committed ends, once the transactions that are open now have ended or patience has run out.

        A commit returns before its markers are written, so a plain look can miss records that are already final.
        """
        written = self.ends(topic_partitions, committed=False)
        deadline = time.monotonic() + patience
        while True:
            ends = self.ends(topic_partitions)
            if all(ends[place] >= written[place] for place in topic_partitions) or time.monotonic() > deadline:
                return ends
            time.sleep(0.02)
