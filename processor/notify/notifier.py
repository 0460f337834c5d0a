"""Tells one receiver of each decision, and perhaps each change of advice, at least once and in a stream's order."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle, repeat
from pathlib import Path
from typing import Any, Final, Literal

from confluent_kafka import Consumer, KafkaException, TopicPartition

from processor.api.feed import Fed, Feed
from processor.api.feed_position import FeedPosition, stored_offsets
from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import explain
from processor.cluster.offsets import TopicAndPartition, partitions_of
from processor.cluster.reading import new_consumer
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError, Unavailable
from processor.common.retries import retry
from processor.engine.records import Decision, Progress
from processor.notify.messages import News, Outgoing, message_id
from processor.notify.saved_position import SavedPosition
from processor.notify.webhook import Webhook
from processor.procedures.rule import DISCOVERY

log: Final = logging.getLogger("fdrstream")
_OUTAGE_PAUSE_SECONDS: Final = 5.0
_MOST_IN_A_TURN: Final = 1000


@dataclass(frozen=True)
class Subscription:
    group: str
    stream: str | None
    only_discoveries: bool
    start: Literal["beginning", "now", "resume"]
    folder: Path  # For a copy of its position.
    advice: bool = False

    def wants(self, news: News) -> bool:
        if news.backfill:
            return False
        if isinstance(news, Progress):
            return news.advice_changed and news.outcome is None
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


class _Source:
    """One feed, under a group of its own."""

    def __init__(self, cluster: Cluster, subscription: Subscription, kind: type[Fed], group: str) -> None:
        topic = cluster.topics.named(kind.topic)
        cluster.wait_for(topic, seconds=TOPIC_WAIT_SECONDS)
        self._saved = SavedPosition(subscription.folder, topic_id=cluster.topic_ids()[topic], group=group)
        try:
            start = _starting_point(cluster, subscription, topic=topic, group=group, saved=self._saved)
        except KafkaException as error:
            raise explain(error, f"use the consumer group {group}") from None
        self._saved.keep(start)
        self._position = _Position(group, saved=start)
        self.feed: Feed[Any] = Feed(
            kind, cluster.connection, self._position, stream=subscription.stream, idle_timeout=None
        )

    def waiting(self) -> Iterator[News]:
        """What has come, up to a limit, so that a backlog does not starve the other feed."""
        for _ in range(_MOST_IN_A_TURN):
            news = retry(
                partial(self.feed.poll, timeout=0),
                waits=repeat(_OUTAGE_PAUSE_SECONDS),
                when=lambda error: isinstance(error, Unavailable) and not self._position.failure,
                on_retry=lambda error, _: log.warning("%s; trying again", error),
            )
            self._saved.keep(self.feed.position)
            if news is None:
                return
            yield news
        self.feed.acknowledge()


def _can_advise(cluster: Cluster) -> bool:
    if (access := cluster.access_to(cluster.topics.updates)) == "missing":  # A first worker may be making the topics.
        with suppress(Unavailable):
            cluster.wait_for(cluster.topics.updates, seconds=TOPIC_WAIT_SECONDS)
        access = cluster.access_to(cluster.topics.updates)
    if access != "readable":
        log.warning("sending no advice until a restart: %s", why_no_updates(access, cluster.topics.updates))
    return access == "readable"


def notify(
    cluster: Cluster, subscription: Subscription, webhook: Webhook, body_of: Callable[[News, int], bytes]
) -> None:
    """Runs for ever. `body_of` also gets the time at which the record was published."""
    with ExitStack() as stack:
        sources = [_Source(cluster, subscription, Decision, group=subscription.group)]
        stack.enter_context(sources[0].feed)
        if subscription.advice and _can_advise(cluster):
            sources.insert(0, _Source(cluster, subscription, Progress, group=f"{subscription.group}-advice"))
            stack.enter_context(sources[0].feed)
        what = "decisions and advice" if len(sources) > 1 else "decisions"
        log.info("sending %s to %s, as the group %s", what, webhook.host, subscription.group)
        for source in cycle(sources):
            for news in filter(subscription.wants, source.waiting()):
                message = Outgoing(
                    id=message_id(cluster.connection.namespace, news),
                    stream=news.stream,
                    experiment_id=news.experiment_id,
                    body=body_of(news, source.feed.published_at).decode(),
                )
                webhook.deliver(message)
