"""Follows the updates for a client, from its first planned look on. A client that may not read them goes on without."""

import threading
import time
from contextlib import closing
from typing import Final

from confluent_kafka import KafkaException

from processor.api.feed_position import log
from processor.api.lookup import latest_look
from processor.api.reply_matcher import ReplyMatcher
from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.cluster.following import follow
from processor.cluster.offsets import Offsets, partitions_of
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError
from processor.engine.records import Progress

_SECONDS_BETWEEN_DENIALS: Final = 60.0


class AdviceListener:
    def __init__(self, connection: Connection, partitions: int, replies: ReplyMatcher) -> None:
        self._connection = connection
        self._cluster: Cluster | None = None
        self._partitions = partitions
        self._replies = replies
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._ask_again_at = 0.0
        self._said: str | None = None
        self._is_closed = False
        self.is_listening = False

    def begin(self) -> None:
        """Call it before each look is sent. It asks Kafka only while it is not listening."""
        with self._lock:
            if self.is_listening or self._is_closed or time.monotonic() < self._ask_again_at:
                return
            self._cluster = self._cluster or Cluster(self._connection)
            topic = self._connection.topics.updates
            if (access := self._cluster.access_to(topic)) != "readable":
                self._ask_again_at = time.monotonic() + (_SECONDS_BETWEEN_DENIALS if access == "denied" else 0)
                self._warn(why_no_updates(access, topic))
                return
            starts = self._cluster.ends(partitions_of([topic], range(self._partitions)))
            self.is_listening = True
            self._thread = threading.Thread(target=self._listen, args=(starts,), name="fdrstream-advice", daemon=True)
            self._thread.start()

    def latest_look(self, stream: str, experiment_id: str, partition: int) -> Progress | None:
        """It blocks."""
        cluster = self._cluster
        return latest_look(cluster, stream, experiment_id, partition) if cluster and self.is_listening else None

    def _warn(self, cause: str) -> None:
        if cause != self._said:
            log.warning("answers have no advice: %s", cause)
        self._said = cause

    def _listen(self, starts: Offsets) -> None:
        try:
            reader = OutputReader(self._connection, on_unreadable=skip)
            with closing(follow(self._connection, starts)) as batches:
                while not self._is_closed:
                    self._replies.hear_messages(next(batches).messages, reader)
        except (FdrstreamError, KafkaException) as error:
            self._warn(str(error))
        finally:
            self.is_listening = False
            self._replies.go_on_without_updates()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._cluster = None  # Its threads end only when it is freed.
        if self._thread:
            self._thread.join()
