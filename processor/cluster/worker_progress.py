"""What the workers made of input that was just sent."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Final

from processor.cluster.admin import Cluster
from processor.cluster.following import follow
from processor.cluster.offsets import partitions_of
from processor.cluster.output_reader import OutputReader
from processor.cluster.position import POSITION_KEY, parse_position
from processor.cluster.reading import Message, read
from processor.common.progress import Progress
from processor.engine.records import Notice

PATIENCE_SECONDS: Final = 5.0


class WorkerProgress:
    """Create it before sending. It and its methods raise `FdrstreamError` where the topics cannot be read.

    The changelog says exactly how far the workers are. A producer may not see it, and goes by the records, which
    leave out the inputs that are taken in silence.
    """

    def __init__(self, cluster: Cluster, partitions: int) -> None:
        topics = cluster.topics
        self._cluster = cluster
        self._reader = OutputReader(cluster.connection)
        self.sees_silent_inputs = topics.changelog in cluster.existing_topics()
        self._watched = [topics.changelog] if self.sees_silent_inputs else list(topics.answers)
        cluster.wait_for(*topics.answers, seconds=PATIENCE_SECONDS)  # A first worker may be making them.
        self._starts = cluster.ends(partitions_of({*self._watched, topics.notices}, range(partitions)))

    def wait_for(self, ends: Mapping[int, int], progress: Progress) -> dict[int, int]:
        """How far the workers got in each partition: to its end in `ends`, unless they stood still for too long."""
        reached = dict.fromkeys(ends, 0)
        starts = {place: self._starts[place] for place in partitions_of(self._watched, ends)}
        moved_at = time.monotonic()
        with closing(follow(self._cluster.connection, starts)) as batches:
            while waiting := {number for number, end in ends.items() if reached[number] < end}:
                progress(sum(min(reached[number], end) for number, end in ends.items()), sum(ends.values()))
                if time.monotonic() - moved_at > PATIENCE_SECONDS:
                    break
                messages = [message for message in next(batches).messages if message.partition() in waiting]
                if messages:
                    moved_at = time.monotonic()
                for number, offset in self._processed(messages):
                    reached[number] = max(reached[number], offset)
        return reached

    def _processed(self, messages: list[Message]) -> Iterator[tuple[int, int]]:
        """Partitions, each with an offset below which its input is done."""
        if self.sees_silent_inputs:
            for message in messages:
                if message.key() == POSITION_KEY and (value := message.value()):
                    yield message.partition(), parse_position(value, message.topic()).offset
        else:
            latest = {(message.topic(), message.partition()): message for message in messages}
            for record in self._reader.records_in(latest.values()):
                yield record.partition, record.offset + 1

    def notices(self) -> Iterator[Notice]:
        """All since this was created, other producers' too."""
        topic = self._cluster.topics.notices
        starts = {place: start for place, start in self._starts.items() if place[0] == topic}
        messages = read(self._cluster.connection, starts, ends=self._cluster.settled_ends(list(starts)))
        yield from (record for record in self._reader.records_in(messages) if isinstance(record, Notice))
