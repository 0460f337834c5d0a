"""The input as it took effect: each event once, where its stream lives, as the revision that answered it read it."""

from collections.abc import Iterable, Iterator

from processor.cluster.admin import Cluster, partitions_of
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
        self._first_partitions = next((position.partitions for position in self._positions.values()), partitions)
        self._grown = self._first_partitions != partitions
        numbers = range(partitions) if stream is None or self._grown else [partition_for(stream, partitions)]
        self.topic_partitions = partitions_of([cluster.topics.events], numbers)
        self.stranded: list[Input] = []
        ends = cluster.ends(self.topic_partitions)
        processed = {number: self._processed(number, end) for (_, number), end in ends.items()}
        self._published = PublishedRevisions(cluster, processed)
        registry = cluster.connection.registry()
        self._readers = {number: AsAnswered(registry) for number in numbers}

    @property
    def unreadable_records(self) -> int:
        """The inputs that these answer may be taken for a later revision's."""
        return self._published.unreadable

    def _processed(self, partition: int, end: int) -> int:
        position = self._positions.get(partition)
        return min(position.offset, end) if position else end

    def among(self, messages: Iterable[Message]) -> Iterator[Input]:
        for message in messages:
            partition = message.partition()
            position = self._positions.get(partition)
            event = self._readers[partition].read(message, published=self._published.at(partition, message.offset()))
            if self._stream not in (None, event.stream):
                continue
            if event.stream is None or partition_for(event.stream, self._first_partitions) == partition:
                yield event, message.value()
            elif self._grown and (position is None or message.offset() >= position.offset):
                self.stranded.append((event, message.value()))
