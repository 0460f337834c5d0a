"""What a worker needs of the brokers and the topics. Each refusal and each warning names the setting."""

from collections.abc import Iterator
from typing import Final

from processor.cluster.admin import Cluster
from processor.cluster.topic_settings import needed_settings
from processor.common.errors import FdrstreamError

LEAST_MESSAGE_BYTES: Final = 1_000_000  # librdkafka fills a batch up to this.
# Kafka makes each of these on first use, and until then waits in silence for enough brokers.
_INTERNAL_TOPICS: Final = {
    "__transaction_state": "transaction.state.log.replication.factor",
    "__consumer_offsets": "offsets.topic.replication.factor",
}
_LOOPBACK: Final = ("127.0.0.1:", "localhost:", "[::1]:")


def check_brokers(cluster: Cluster) -> None:
    settings = cluster.broker_settings()
    brokers = len(cluster.broker_ids)
    for topic, name in _INTERNAL_TOPICS.items():
        if int(settings.get(name, 0)) > brokers and cluster.surely_lacks(topic):
            raise FdrstreamError(
                f"the brokers have {name}={settings[name]}, and the cluster has only {brokers}, so Kafka cannot make "
                f"{topic}; start more brokers, or lower that setting"
            )
    copies = settings.get("transaction.state.log.replication.factor")
    in_sync = int(settings.get("transaction.state.log.min.isr", 0))
    if copies and in_sync > int(copies) and cluster.surely_lacks("__transaction_state"):
        raise FdrstreamError(
            f"the brokers have transaction.state.log.min.isr={in_sync}, above their "
            f"transaction.state.log.replication.factor={copies}; lower the first"
        )


def check_topics(cluster: Cluster) -> list[str]:
    """Checks those that exist, and returns the warnings."""
    existing = cluster.existing_topics()
    topics_with: dict[str, list[str]] = {}
    for topic, metadata in existing.items():
        settings = cluster.topic_settings(topic)
        copies = min((len(partition.replicas) for partition in metadata.partitions.values()), default=0)
        try:
            _check_topic(cluster, topic, settings)
        except FdrstreamError as error:
            if list(existing) == [cluster.topics.events] and len(metadata.partitions) == 1:
                raise FdrstreamError(f"{error}. {_made_by_a_producer(topic)}") from None
            raise
        for weakness in _weaknesses(cluster, topic, settings, copies=copies):
            topics_with.setdefault(weakness, []).append(topic)
    return [f"{', '.join(topics)}: {weakness}" for weakness, topics in topics_with.items()]


def _made_by_a_producer(topic: str) -> str:
    return (
        "It has one partition, as when a producer starts before any worker and Kafka makes the topic. For more, save "
        f"its events with `fdrstream tail events --no-follow`, delete {topic}, start a worker, and `publish` them"
    )


def _check_topic(cluster: Cluster, topic: str, settings: dict[str, str]) -> None:
    for name, value in needed_settings(cluster.topics, topic).items():
        if settings.get(name, value) != value:
            raise FdrstreamError(
                f"{topic} has {name}={settings[name]}, so Kafka may delete what the worker or an audit needs; "
                f"set {name}={value} on that topic"
            )
    if int(settings.get("max.message.bytes", LEAST_MESSAGE_BYTES)) < LEAST_MESSAGE_BYTES:
        raise FdrstreamError(
            f"{topic} has max.message.bytes={settings['max.message.bytes']}, too little for a batch of records; "
            f"set max.message.bytes={LEAST_MESSAGE_BYTES} or more on that topic"
        )


def _weaknesses(cluster: Cluster, topic: str, settings: dict[str, str], copies: int) -> Iterator[str]:
    for name in needed_settings(cluster.topics, topic).keys() - settings.keys():
        yield f"the service does not report {name}; make sure yourself that it deletes nothing"
    if settings.get("unclean.leader.election.enable") == "true":
        yield "unclean.leader.election.enable is true, so an election can undo a decision; set it to false"
    is_trial = len(cluster.broker_ids) == 1 and cluster.connection.brokers.startswith(_LOOPBACK)
    in_sync = int(settings.get("min.insync.replicas", 0))
    if not is_trial and (copies < 3 or in_sync == 1):
        yield (
            f"the replication factor is {copies} and min.insync.replicas is {in_sync or 'not reported'}, "
            "so the loss of a broker can undo a decision or stop the work; 3 and 2 are safe"
        )
