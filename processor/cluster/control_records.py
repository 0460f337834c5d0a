"""What a worker or a command tells a partition's owner, through the changelog."""

from confluent_kafka import KafkaException, Producer

from processor.cluster.admin import Cluster
from processor.cluster.kafka_errors import explain
from processor.cluster.offsets import partitions_of
from processor.cluster.position import REGISTRY_KEY, SET_ASIDE_KEY, Position, parse_position
from processor.cluster.reading import last_messages, read
from processor.cluster.sending import new_producer, produce
from processor.cluster.short_tries import learn_topic
from processor.cluster.transaction import DeliveryReport


def signal_producer(cluster: Cluster) -> Producer:
    producer = new_producer(cluster.connection, {"message.timeout.ms": 30_000, "linger.ms": 0})
    learn_topic(producer, cluster.topics.changelog)
    return producer


def _signal(cluster: Cluster, partitions: list[int], key: bytes, value: bytes) -> None:
    topic = cluster.topics.changelog
    reports = {number: DeliveryReport() for number in partitions}
    try:
        producer = signal_producer(cluster)
        for number, report in reports.items():
            produce(producer, topic=topic, value=value, key=key, partition=number, on_delivery=report)
        for report in reports.values():
            report.offset(producer)
    except KafkaException as error:
        raise explain(error, f"write to {topic}") from None


def announce_registry(cluster: Cluster, partitions: int) -> None:
    _signal(cluster, list(range(partitions)), key=REGISTRY_KEY, value=b"")


def registry_was_announced(cluster: Cluster, partition: int) -> bool:
    """If it was not, this reads the partition's whole changelog."""
    topic = cluster.topics.changelog
    if cluster.partition_counts().get(topic, 0) <= partition:
        return False
    return bool(last_messages(cluster, cluster.ends(partitions_of([topic], [partition])), key=REGISTRY_KEY))


def request_set_aside(cluster: Cluster, partition: int, offset: int, partitions: int) -> None:
    _signal(cluster, [partition], key=SET_ASIDE_KEY, value=Position(partitions=partitions, offset=offset).packed())


def requested_set_aside(cluster: Cluster, partition: int, since: int) -> tuple[int | None, int]:
    """The input offset in the latest request from this changelog offset on, and where to look next time."""
    source = (cluster.topics.changelog, partition)
    ends = cluster.ends([source])
    offset = None
    for message in read(cluster.connection, starts={source: since}, ends=ends):
        if message.key() == SET_ASIDE_KEY and (value := message.value()):
            offset = parse_position(value, source[0]).offset
    return offset, max(since, ends[source])
