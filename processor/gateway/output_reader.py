"""Keeps the model up to date. It joins no group and writes nothing, so workers never notice it."""

import threading

from processor.cluster.admin import Cluster, TopicAndPartition, partitions_of
from processor.cluster.reading import Message, follow
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.engine.records import Record
from processor.errors import FdrstreamError, Unavailable
from processor.gateway.read_model import ReadModel
from processor.wire.payload import Malformed
from processor.wire.records import decode_record


class OutputReader(threading.Thread):
    def __init__(self, cluster: Cluster, model: ReadModel) -> None:
        super().__init__(daemon=True)
        self._cluster = cluster
        self._model = model
        self._registry = cluster.connection.registry()
        partitions = cluster.wait_for(*cluster.topics.outputs, seconds=TOPIC_WAIT_SECONDS)
        topic_partitions = partitions_of(cluster.topics.outputs, range(partitions))
        self._next: dict[TopicAndPartition, int] = cluster.beginnings(topic_partitions)
        # Each transaction's last offset is its marker, which no reader is given.
        self._behind = {
            place: end - 1 for place, end in cluster.ends(topic_partitions).items() if end > self._next[place]
        }
        self._stopping = threading.Event()

    def run(self) -> None:
        status = self._model.status
        while not self._stopping.is_set():
            try:
                for messages in follow(self._cluster.connection, dict(self._next)):
                    self._take(messages)
                    if self._stopping.is_set():
                        return
            except FdrstreamError as error:
                status["problem"] = str(error)
                self._stopping.wait(2)

    def _take(self, messages: list[Message]) -> None:
        status = self._model.status
        records: list[Record] = []
        try:
            for message in messages:
                try:
                    records.append(decode_record(message.value(), self._registry))
                except Malformed:
                    status["unreadable"] += 1
                self._next[message.topic(), message.partition()] = message.offset() + 1
        except Unavailable:
            self._model.add(records)
            raise
        self._model.add(records)
        self._behind = {place: end for place, end in self._behind.items() if self._next[place] < end}
        status["caught_up"] |= not self._behind or (not messages and status["records"] > 0)
        status["problem"] = None

    def stop(self) -> None:
        self._stopping.set()
        self.join()
