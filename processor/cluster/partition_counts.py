"""The check that the topics still have the partitions by which streams were placed."""

from processor.cluster.admin import Cluster
from processor.cluster.offsets import partitions_of
from processor.cluster.position import BARRIER_KEY, POSITION_KEY, parse_position
from processor.cluster.reading import last_messages
from processor.common.errors import FdrstreamError, Unavailable


def changed_partitions(topic: str, found: int, expected: int) -> FdrstreamError:
    return FdrstreamError(
        f"{topic} has {found} partitions, but the partition count was {expected} and must never change, or a stream "
        'would get a second budget; follow "More partitions" in docs/operating.md to move to a new --namespace'
    )


def check_partition_counts(cluster: Cluster, expected: int | None = None) -> int:
    """Return the count that all the topics share."""
    counts = cluster.partition_counts()
    if missing := [topic for topic in cluster.topics.all if not counts.get(topic)]:
        raise Unavailable(f"the topic {missing[0]} is gone")
    expected = expected or min(counts.values())
    for topic, count in counts.items():
        if count != expected:
            raise changed_partitions(topic, count, expected)
    return expected


def check_recorded_count(cluster: Cluster, partitions: int) -> None:
    """Looks at every partition, since a worker that gets only added ones would find nothing wrong with its own."""
    topic = cluster.topics.changelog
    ends = cluster.ends(partitions_of([topic], range(partitions)))
    for message in last_messages(cluster, ends).values():
        if message.key() in (POSITION_KEY, BARRIER_KEY) and (value := message.value()):
            recorded = parse_position(value, topic).partitions
            if recorded != partitions:
                raise changed_partitions(cluster.topics.events, found=partitions, expected=recorded)
