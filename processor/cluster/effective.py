"""The input as it took effect: each event once, on the partition where its stream lives."""

from collections.abc import Iterable, Iterator

from processor.cluster.admin import Cluster
from processor.cluster.partitioner import partition_for
from processor.cluster.position import committed_positions
from processor.cluster.reading import Message
from processor.engine.events import Event
from processor.wire.events import decode_event

Input = tuple[Event, bytes | None]


class EffectiveInput:
    """If partitions were added, streams still live where they did. What no worker will forward is `stranded`."""

    def __init__(self, cluster: Cluster, partitions: int, stream: str | None) -> None:
        self._stream, self._registry = stream, cluster.connection.registry()
        with_state = cluster.partition_counts().get(cluster.topics.changelog, 0)
        self._positions = committed_positions(cluster, list(range(with_state))) if with_state else {}
        self._homes = next((position.partitions for position in self._positions.values()), partitions)
        self._grown = self._homes != partitions
        numbers = range(partitions) if stream is None or self._grown else [partition_for(stream, partitions)]
        self.places = [(cluster.topics.events, number) for number in numbers]
        self.stranded: list[Input] = []

    def among(self, messages: Iterable[Message]) -> Iterator[Input]:
        for message in messages:
            event, position = decode_event(message.value(), self._registry), self._positions.get(message.partition())
            if self._stream not in (None, event.stream):
                continue
            if event.stream is None or partition_for(event.stream, self._homes) == message.partition():
                yield event, message.value()
            elif self._grown and (position is None or message.offset() >= position.offset):
                self.stranded.append((event, message.value()))
