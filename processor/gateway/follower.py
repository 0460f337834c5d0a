"""Keeps the model up to date. It joins no group and writes nothing, so workers never notice it."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Final

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from msgspec import structs

from processor.cluster.admin import Cluster, TopicAndPartition, partitions_of
from processor.cluster.reading import Message, new_consumer, next_messages, raise_unless_passing
from processor.cluster.stranding import Lookout
from processor.engine.records import Notice, Record
from processor.errors import FdrstreamError
from processor.gateway.batch import Batch
from processor.gateway.model.packing import Entry, pack
from processor.gateway.model.read_model import ReadModel
from processor.wire.payload import Malformed
from processor.wire.records import decode_record

log: Final = logging.getLogger("fdrstream")
_RETRY_SECONDS: Final = 1.0
# Under load, a short pause makes the batches larger and the commits fewer. A backlog needs none.
_BUSY_BATCH: Final = range(16, 500)
_BUSY_PAUSE_SECONDS: Final = 0.01
_GREATEST: Final = 2**62  # SQLite's integers end soon after.


class Follower(threading.Thread):
    """It reads the output topics, and where it may the changelog, for settings, plans and the workers' position.

    `on_batch` hears of the records once the model has them, and of each quiet moment.
    """

    def __init__(self, cluster: Cluster, model: ReadModel, on_batch: Callable[[list[Record]], None]) -> None:
        super().__init__(daemon=True, name="fdrstream-follower")
        self._cluster = cluster
        self._topics = cluster.topics
        self._model = model
        self._on_batch = on_batch
        self._registry = cluster.connection.registry()
        self._may_read_changelog = True
        self._stopping = threading.Event()
        self._starting_again = False
        self.problem: str | None = None
        self.generation = 0  # Counts the times that the model was emptied.
        self._find_place()

    def _find_place(self) -> None:
        """Where to go on. Offsets mean nothing in topics that were made again, or that have shrunk."""
        topics = self._topics
        self.partitions = self._cluster.wait_for(*topics.outputs)
        self._ids = self._cluster.topic_ids()
        self.reads_changelog = self._may_read_changelog and topics.changelog in self._ids
        followed = (*topics.outputs, topics.changelog) if self.reads_changelog else topics.outputs
        places = partitions_of(followed, range(self.partitions))
        beginnings = self._cluster.beginnings(places)
        ends = self._cluster.ends(places, committed=False)
        # With a registry, it can read what it could not before.
        source = repr(([self._ids.get(each) for each in topics.outputs], self.partitions, self._registry is not None))
        progress = self._model.progress
        stored = {(topic, n): offset for topic, offsets in progress.offsets.items() for n, offset in enumerate(offsets)}
        shrunk = {place[0] for place, end in ends.items() if stored.get(place, 0) > end}
        if progress.source != source or shrunk.intersection(topics.outputs):
            self.generation += 1
            self.next = beginnings
            self._model.empty()
            stored = {}
        changelog_id = self._ids[topics.changelog] if self.reads_changelog else None
        if progress.changelog_id != changelog_id or shrunk:
            stored = {place: offset for place, offset in stored.items() if place[0] != topics.changelog}
        self._model.progress = structs.replace(self._model.progress, source=source, changelog_id=changelog_id)
        self.is_whole = not any(beginning for place, beginning in beginnings.items() if place[0] in topics.outputs)
        self.next = {place: max(beginning, stored.get(place, 0)) for place, beginning in beginnings.items()}

    def notice_topics(self, ids: Mapping[str, str]) -> None:
        self._starting_again |= ids != self._ids

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                if self._starting_again:
                    self._starting_again = False  # First, so that news during the search is not lost.
                    self._find_place()
                self._follow()
            except (FdrstreamError, KafkaException, sqlite3.Error) as error:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        problem = str(error)
        if isinstance(error, sqlite3.Error):
            problem = f"the read model cannot be written ({error}); make room, or delete its file and restart"
        if problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem
        self._starting_again = True
        self._stopping.wait(_RETRY_SECONDS)

    def _follow(self) -> None:
        # The end of a partition is announced, since a transaction's marker takes an offset and is never given.
        with closing(new_consumer(self._cluster.connection, {"enable.partition.eof": True})) as consumer:
            consumer.assign([TopicPartition(*place, offset) for place, offset in self.next.items()])
            lookout = Lookout(self._cluster.connection, consumer, topic=self._topics.decisions)
            while not (self._stopping.is_set() or self._starting_again):
                messages = next_messages(consumer, timeout=0.1)
                self._take(messages)
                if lookout.is_stranded(has_heard=bool(messages)):
                    return
                if messages or not any(self.next.values()):
                    self.problem = None
                if len(messages) in _BUSY_BATCH:
                    self._stopping.wait(_BUSY_PAUSE_SECONDS)

    def _take(self, messages: list[Message]) -> None:
        batch = Batch(self._model.progress)
        reached = dict(self.next)
        for message in messages:
            place = (message.topic(), message.partition())
            if error := message.error():
                self._meet(error, place, message.offset(), reached)
                continue
            reached[place] = message.offset() + 1
            if place[0] == self._topics.changelog:
                batch.take_state(message)
            else:
                self._take_record(message, batch)
        if batch.has_news:
            self._model.add(batch.entries, batch.settings, progress=batch.progress(reached), plans=batch.plans)
        self.next = reached
        self._on_batch([entry.record for entry in batch.entries])

    def _meet(
        self, error: KafkaError, place: TopicAndPartition, offset: int, reached: dict[TopicAndPartition, int]
    ) -> None:
        if error.code() == KafkaError._PARTITION_EOF:
            reached[place] = max(reached[place], offset)
        elif place[0] == self._topics.changelog and error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            self._may_read_changelog = False
            self._starting_again = True
        else:
            raise_unless_passing(error, place[0], self._cluster.connection)

    def _take_record(self, message: Message, batch: Batch) -> None:
        try:
            record = decode_record(message.value(), self._registry)
            if max(abs(record.index or 0), abs(record.time or 0)) > _GREATEST:
                raise OverflowError
            packed = pack(record)
        except (Malformed, OverflowError):
            batch.unreadable += 1
            return
        batch.entries.append(Entry(record, packed, message.partition(), message.offset(), message.timestamp()[1]))
        if isinstance(record, Notice) and not self.reads_changelog:
            batch.take_acknowledgement(record)

    def stop(self) -> None:
        self._stopping.set()
        self.join(timeout=5)
