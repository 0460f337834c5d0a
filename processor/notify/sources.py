"""A notifier's feeds, each under a group of its own, and where a new one starts."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any, Final, Literal, TypeVar

from confluent_kafka import Consumer, KafkaException, TopicPartition

from processor.api.feed import Feed
from processor.api.feed_position import FeedPosition, stored_offsets
from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import explain
from processor.cluster.offsets import TopicAndPartition, partitions_of
from processor.cluster.reading import last_messages, new_consumer
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.common.errors import FdrstreamError, Unavailable
from processor.common.retries import retry
from processor.engine.records import Correction, Progress
from processor.notify.messages import News
from processor.notify.saved_position import SavedPosition
from processor.procedures.rule import DISCOVERY

T = TypeVar("T")
log: Final = logging.getLogger("fdrstream")
_OUTAGE_PAUSE_SECONDS: Final = 5.0
_MOST_IN_A_TURN: Final = 1000
_SECONDS_BETWEEN_QUESTIONS: Final = 2.0


@dataclass(frozen=True)
class Subscription:
    group: str
    stream: str | None
    only_discoveries: bool
    start: Literal["beginning", "now", "resume"]
    folder: Path  # For a copy of its position.
    advice: bool = False
    corrections: bool = False

    def wants(self, news: News) -> bool:
        if news.backfill:
            return False
        if isinstance(news, Progress):
            return news.advice_changed and news.outcome is None
        if isinstance(news, Correction) and news.previous_outcome == DISCOVERY:
            return True
        return news.outcome == DISCOVERY or not self.only_discoveries


class _Position(FeedPosition):
    def on_assign(self, connection: Connection, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        super().on_assign(connection, consumer, assigned)
        if len(assigned) < len(self.handled):
            log.warning("another notify shares the group %s; if its --url differs, give it its own --group", self.group)


def _starting_point(
    cluster: Cluster, subscription: Subscription, topic: str, group: str, saved: SavedPosition
) -> dict[int, int]:
    """A new group's is recorded at once. Otherwise a crash before its first delivery would move "now"."""
    numbers = range(cluster.wait_for(topic))
    with closing(new_consumer(cluster.connection, {"group.id": cluster.connection.named(group)})) as consumer:
        if stored := stored_offsets(consumer, topic, numbers):
            return stored
        starts = saved.read()
        news = f"Kafka has forgotten the group {group}, so it goes on from {saved.path}"
        if not starts:
            starts = _first_position(cluster, subscription, partitions_of([topic], numbers), group=group)
            where = "the beginning" if subscription.start == "beginning" else "now"
            news = f"the group {group} is new to Kafka and to this machine, so it starts from {where}"
        try:
            consumer.commit(offsets=[TopicPartition(topic, *each) for each in starts.items()], asynchronous=False)
        except KafkaException:
            if not (stored := stored_offsets(consumer, topic, numbers)):  # Unless another copy came first.
                raise
            return stored
    log.warning("%s", news)
    return starts


def _first_position(
    cluster: Cluster, subscription: Subscription, places: list[TopicAndPartition], group: str
) -> dict[int, int]:
    if subscription.start == "resume":
        raise FdrstreamError(
            f"neither Kafka nor {subscription.folder} knows where the group {group} stopped; start once with "
            "--from beginning, which sends everything again, or with --from now, which skips what came meanwhile"
        )
    starts = cluster.beginnings(places) if subscription.start == "beginning" else cluster.ends(places)
    return {number: offset for (_, number), offset in starts.items()}


class FeedOfNews:
    def __init__(self, cluster: Cluster, subscription: Subscription, kind: type[News], group: str) -> None:
        topic = cluster.topics.named(kind.topic)
        cluster.wait_for(topic, seconds=TOPIC_WAIT_SECONDS)
        self._cluster = cluster
        self._topic = topic
        self._saved = SavedPosition(subscription.folder, topic_id=cluster.topic_ids()[topic], group=group)
        try:
            start = _starting_point(cluster, subscription, topic=topic, group=group, saved=self._saved)
        except KafkaException as error:
            raise explain(error, f"use the consumer group {group}") from None
        self._saved.keep(start)
        self._position = _Position(group, saved=start)
        self.feed: Feed[Any] = Feed(
            (kind,), cluster.connection, self._position, stream=subscription.stream, idle_timeout=None
        )

    def waiting(self) -> Iterator[News]:
        """What has come, up to a limit, so that a backlog does not starve the other feed."""
        for _ in range(_MOST_IN_A_TURN):
            news = self._through_outages(partial(self.feed.poll, timeout=0))
            self._saved.keep(self.feed.position)
            if news is None:
                return
            yield news
        self.feed.acknowledge()

    def until_caught_up(self, partition: int) -> Iterator[None]:
        """Yields until all that the partition now has is handled, here or by another notifier of the group."""
        end = self._through_outages(partial(self._after_the_last_record, partition))
        asked_at = time.monotonic()
        while self.feed.position.get(partition, 0) < end:
            yield
            if time.monotonic() - asked_at > _SECONDS_BETWEEN_QUESTIONS:
                if self._stored_offset(partition) >= end:
                    return
                asked_at = time.monotonic()

    def _after_the_last_record(self, partition: int) -> int:
        found = last_messages(self._cluster, self._cluster.settled_ends([(self._topic, partition)]))
        return max((message.offset() + 1 for message in found.values()), default=0)

    def _stored_offset(self, partition: int) -> int:
        connection = self._cluster.connection
        with closing(new_consumer(connection, {"group.id": connection.named(self._position.group)})) as consumer:
            try:
                return stored_offsets(consumer, self._topic, [partition]).get(partition, 0)
            except KafkaException:  # It is asked again.
                return 0

    def _through_outages(self, work: Callable[[], T]) -> T:
        return retry(
            work,
            waits=repeat(_OUTAGE_PAUSE_SECONDS),
            when=lambda error: isinstance(error, Unavailable) and not self._position.failure,
            on_retry=lambda error, _: log.warning("%s; trying again", error),
        )
