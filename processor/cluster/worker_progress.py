"""What the workers made of input that was just sent."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from typing import Final

from processor.cluster.admin import Cluster
from processor.cluster.following import follow
from processor.cluster.offsets import TopicAndPartition, partitions_of
from processor.cluster.output_reader import OutputReader
from processor.cluster.position import POSITION_KEY, parse_position
from processor.cluster.reading import Message, read
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress
from processor.engine.records import Correction, Notice, Record
from processor.engine.records import Progress as LookRecord
from processor.wire.partitioner import partition_for

PATIENCE_SECONDS: Final = 5.0
_UPDATES_AT_ONCE: Final = 5000
_MOST_UPDATES_READ: Final = 200_000  # Of one partition.


class WorkerProgress:
    """Create it before sending. It and its methods raise `FdrstreamError` where the topics cannot be read.

    The changelog says exactly how far the workers are. A producer may not see it, and goes by the records, which
    leave out the inputs that are taken in silence.
    """

    def __init__(self, cluster: Cluster, partitions: int) -> None:
        topics = cluster.topics
        self._cluster = cluster
        self._partitions = partitions
        self._reader = OutputReader(cluster.connection)
        self.sees_silent_inputs = topics.changelog in cluster.existing_topics()
        self._watched = [topics.changelog] if self.sees_silent_inputs else list(topics.answers)
        cluster.wait_for(*topics.answers, seconds=PATIENCE_SECONDS)  # A first worker may be making them.
        self._starts = cluster.ends(partitions_of({*self._watched, *topics.answers}, range(partitions)))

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

    def _since_the_start(self, *topics: str) -> Iterator[Record]:
        starts = {place: start for place, start in self._starts.items() if place[0] in topics}
        messages = read(self._cluster.connection, starts, ends=self._cluster.settled_ends(list(starts)))
        return self._reader.records_in(messages)

    def notices(self) -> Iterator[Notice]:
        """All since this was created, other producers' too."""
        return (record for record in self._since_the_start(self._cluster.topics.notices) if isinstance(record, Notice))

    def answers(self) -> Iterator[Record]:
        """The same, with the levels and the decisions."""
        return self._since_the_start(*self._cluster.topics.answers)

    def latest_updates(self, experiments: Collection[tuple[str, str]]) -> Iterator[LookRecord | Correction]:
        """Each one's, by its stream and id. It may be from before this was created, so the topic is read backwards."""
        cluster = self._cluster
        topic = cluster.topics.updates
        if experiments and (access := cluster.access_to(topic)) != "readable":
            raise FdrstreamError(why_no_updates(access, topic))
        wanted: defaultdict[TopicAndPartition, set[tuple[str, str]]] = defaultdict(set)
        for name in experiments:
            wanted[topic, partition_for(name[0], self._partitions)].add(name)
        beginnings = cluster.beginnings(list(wanted))
        for place, end in cluster.settled_ends(list(wanted)).items():
            first = max(beginnings[place], end - _MOST_UPDATES_READ)
            while wanted[place] and end > first:
                start = max(first, end - _UPDATES_AT_ONCE)
                records = self._reader.records_in(read(cluster.connection, {place: start}, ends={place: end}))
                latest = {
                    (each.stream, each.experiment_id): each
                    for each in records
                    if isinstance(each, LookRecord | Correction)
                }
                yield from (latest[name] for name in wanted[place] & latest.keys())
                wanted[place] -= latest.keys()
                end = start
