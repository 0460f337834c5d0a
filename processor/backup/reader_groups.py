"""The consumer groups that read a namespace's output. Their offsets mean nothing in other topics until translated."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Final

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from processor.backup.manifest import TopicOffsets
from processor.cluster.admin import Cluster
from processor.cluster.kafka_errors import NotAllowed
from processor.cluster.offsets import TopicAndPartition
from processor.engine.records import Decision, LevelAssigned, Progress

# A notice with no stream can move to another partition, so positions among the notices are not carried over.
CARRIED_TOPICS: Final = (LevelAssigned.topic, Decision.topic, Progress.topic)
_SECONDS_FOR_A_GROUP: Final = 5.0  # Kafka refuses for as long as the group has a member.


def group_positions(cluster: Cluster) -> dict[str, TopicOffsets]:
    """Of the groups that may be described."""
    short_names = {cluster.topics.named(name): name for name in CARRIED_TOPICS}
    listed = cluster.ask(
        "list the consumer groups", lambda admin, timeout: admin.list_consumer_groups(request_timeout=timeout).result()
    )
    positions: dict[str, TopicOffsets] = {}
    for group in (each.group_id for each in listed.valid):
        with suppress(NotAllowed):
            for each in _offsets_of(cluster, group):
                if each.topic in short_names and each.offset >= 0:
                    positions.setdefault(group, {}).setdefault(short_names[each.topic], {})[each.partition] = (
                        each.offset
                    )
    return positions


def _offsets_of(cluster: Cluster, group: str) -> list[TopicPartition]:
    def request(admin: AdminClient, timeout: float) -> Any:
        asked = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)], request_timeout=timeout)
        return asked[group].result().topic_partitions

    return list(cluster.ask(f"read the position of the group {group}", request))


def translated(
    position: TopicOffsets,
    before: Mapping[TopicAndPartition, Sequence[int]],
    after: Mapping[TopicAndPartition, Sequence[int]],
) -> TopicOffsets:
    """`before` and `after` have the offsets of the same records, by a topic's short name and a partition."""
    moved: TopicOffsets = {}
    for name, by_partition in position.items():
        for partition, offset in by_partition.items():
            handled = bisect_left(before.get((name, partition), ()), offset)
            moved.setdefault(name, {})[partition] = after[name, partition][handled - 1] + 1 if handled else 0
    return moved


def place_group(cluster: Cluster, group: str, position: TopicOffsets) -> None:
    places = [
        TopicPartition(cluster.topics.named(name), partition, offset)
        for name, by_partition in position.items()
        for partition, offset in by_partition.items()
    ]

    def request(admin: AdminClient, timeout: float) -> None:
        asked = admin.alter_consumer_group_offsets(
            [ConsumerGroupTopicPartitions(group, places)], request_timeout=timeout
        )
        for each in asked[group].result().topic_partitions:
            if each.error:
                raise KafkaException(each.error)

    cluster.ask(f"set the position of the group {group}", request, patience=_SECONDS_FOR_A_GROUP)
