"""Tells one receiver of each decision, at least once and in each stream's order."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Final

from confluent_kafka import Consumer, KafkaException, TopicPartition

from processor.api.feed import DecisionFeed
from processor.api.feed_position import FeedPosition
from processor.cluster.admin import REQUEST_SECONDS, Cluster, explain, partitions_of
from processor.cluster.connection import Connection
from processor.cluster.reading import new_consumer
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.connectors.messages import message_id
from processor.connectors.webhook import Webhook
from processor.engine.records import Decision
from processor.errors import Unavailable
from processor.procedures.rule import DISCOVERY

log: Final = logging.getLogger("fdrstream")
_OUTAGE_PAUSE_SECONDS: Final = 5.0


@dataclass(frozen=True)
class Subscription:
    group: str
    stream: str | None
    only_discoveries: bool
    from_beginning: bool

    def wants(self, decision: Decision) -> bool:
        return not decision.backfill and (decision.outcome == DISCOVERY or not self.only_discoveries)


class _Position(FeedPosition):
    def on_assign(self, connection: Connection, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        super().on_assign(connection, consumer, assigned)
        if len(assigned) < len(self.handled):
            log.warning("another notify shares the group %s; if its --url differs, give it its own --group", self.group)


def _stored(consumer: Consumer, topic: str, partitions: int) -> dict[int, int]:
    found = consumer.committed([TopicPartition(topic, number) for number in range(partitions)], REQUEST_SECONDS)
    return {each.partition: each.offset for each in found if each.offset >= 0}


def _starting_point(cluster: Cluster, subscription: Subscription) -> dict[int, int]:
    """A new group's is recorded at once. Otherwise a crash before its first delivery would move "now"."""
    topic = cluster.topics.decisions
    partitions = cluster.wait_for(topic, seconds=TOPIC_WAIT_SECONDS)
    places = partitions_of([topic], range(partitions))
    group = subscription.group
    with closing(new_consumer(cluster.connection, {"group.id": cluster.connection.named(group)})) as consumer:
        if stored := _stored(consumer, topic, partitions):
            return stored
        starts = cluster.beginnings(places) if subscription.from_beginning else cluster.ends(places)
        try:
            consumer.commit(offsets=[TopicPartition(*place, at) for place, at in starts.items()], asynchronous=False)
        except KafkaException:
            if not (stored := _stored(consumer, topic, partitions)):  # Unless another copy came first.
                raise
            return stored
    where = "the beginning" if subscription.from_beginning else "now"
    log.warning("the group %s is new, or rested until Kafka forgot it, so it starts from %s", group, where)
    return {number: offset for (_, number), offset in starts.items()}


def notify(
    cluster: Cluster, subscription: Subscription, webhook: Webhook, body_of: Callable[[Decision, int], bytes]
) -> None:
    """Runs for ever. `body_of` also gets the time at which the decision was published."""
    try:
        position = _Position(subscription.group, saved=_starting_point(cluster, subscription))
    except KafkaException as error:
        raise explain(error, f"use the consumer group {subscription.group}") from None
    with DecisionFeed(cluster.connection, position, stream=subscription.stream, idle_timeout=None) as feed:
        log.info("sending decisions to %s, as the group %s", webhook.host, subscription.group)
        while True:
            try:
                decision = feed.poll(timeout=None)
            except Unavailable as error:
                if position.failure:
                    raise
                log.warning("%s; trying again", error)
                time.sleep(_OUTAGE_PAUSE_SECONDS)
                continue
            if decision and subscription.wants(decision):
                webhook.deliver(
                    message_id(cluster.connection.namespace, decision), body_of(decision, feed.published_at)
                )
