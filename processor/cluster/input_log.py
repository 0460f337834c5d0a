"""The input as it took effect: each event once, on the partition where its stream lives."""

from collections.abc import Iterable, Iterator

from processor.cluster.admin import Cluster
from processor.cluster.partitioner import partition_for
from processor.cluster.position import committed_positions
from processor.cluster.reading import Message
from processor.cluster.revisions import AsAnswered, PublishedRevisions
from processor.engine.events import Event

Input = tuple[Event, bytes | None]


class InputLog:
    """If partitions were added, streams still live where they did. What no worker will forward is `stranded`."""

    def __init__(self, cluster: Cluster, partitions: int, stream: str | None) -> None:
        self._stream = stream
        with_state = cluster.partition_counts().get(cluster.topics.changelog, 0)
        self._positions = committed_positions(cluster, list(range(with_state))) if with_state else {}
        self._homes = next((position.partitions for position in self._positions.values()), partitions)
        self._grown = self._homes != partitions
        numbers = range(partitions) if stream is None or self._grown else [partition_for(stream, partitions)]
        self.topic_partitions = [(cluster.topics.events, number) for number in numbers]
        self.stranded: list[Input] = []
        ends = cluster.ends(self.topic_partitions)
        self._published = {
            number: PublishedRevisions(cluster, number, processed=self._processed(number, ends[topic, number]))
            for topic, number in self.topic_partitions
        }
        registry = cluster.connection.registry()
        self._readers = {number: AsAnswered(registry) for number in numbers}

    @property
    def unreadable_records(self) -> int:
        """The inputs that these answer may be taken for a later revision's."""
        return sum(published.unreadable for published in self._published.values())

    def _processed(self, partition: int, end: int) -> int:
        position = self._positions.get(partition)
        return min(position.offset, end) if position else end

    def among(self, messages: Iterable[Message]) -> Iterator[Input]:
        for message in messages:
            partition = message.partition()
            position = self._positions.get(partition)
            event = self._readers[partition].read(message, self._published[partition].at(message.offset()))
            if self._stream not in (None, event.stream):
                continue
            if event.stream is None or partition_for(event.stream, self._homes) == partition:
                yield event, message.value()
            elif self._grown and (position is None or message.offset() >= position.offset):
                self.stranded.append((event, message.value()))
