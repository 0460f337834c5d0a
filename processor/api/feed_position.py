"""Where a feed goes on. Kafka keeps that for the group, until the group has been idle for too long."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import closing
from itertools import repeat
from typing import Final

from confluent_kafka import Consumer, KafkaException, TopicPartition

from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import explain
from processor.cluster.reading import new_consumer
from processor.cluster.short_tries import REQUEST_SECONDS, learn_topic
from processor.common.errors import FdrstreamError
from processor.common.retries import retry

log: Final = logging.getLogger("fdrstream")
_RETRY_SECONDS: Final = 0.5


def stored_offsets(consumer: Consumer, topic: str, partitions: Iterable[int]) -> dict[int, int]:
    found = consumer.committed([TopicPartition(topic, number) for number in partitions], REQUEST_SECONDS)
    return {each.partition: each.offset for each in found if each.offset >= 0}


class FeedPosition:
    def __init__(self, group: str, saved: Mapping[int, int] | None = None, resume_only: bool = False) -> None:
        self.group = group
        self._resume_only = resume_only and saved is None
        self._was_saved = saved is not None
        # By partition, the offset after the last record that was handled. JSON makes text of the keys.
        self.handled = {int(partition): int(offset) for partition, offset in (saved or {}).items()}
        self.failure: FdrstreamError | None = None

    def on_assign(self, connection: Connection, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        if not assigned:
            return
        try:
            stored = self._learn_position(connection, consumer, assigned)
        except FdrstreamError as error:
            self.failure = error
        if self.failure:
            return
        for each in assigned:
            if each.partition in stored:
                self.handled[each.partition] = max(stored[each.partition], self.handled.get(each.partition, 0))
            elif each.partition in self.handled:
                each.offset = self.handled[each.partition]
        consumer.assign(assigned)

    def _learn_position(
        self, connection: Connection, consumer: Consumer, assigned: list[TopicPartition]
    ) -> dict[int, int]:
        """An assignment often follows an outage or an expired token, whose last errors pass by themselves."""

        def learn() -> dict[int, int]:
            topic = assigned[0].topic
            try:
                # After `list_topics` inside a consumer's own callback, confluent-kafka aborts the process at the next.
                with closing(new_consumer(connection)) as other:
                    partitions = learn_topic(other, topic).partitions
                stored = stored_offsets(consumer, topic, partitions)
                if not stored and not self._was_saved:
                    self._begin_again(consumer, assigned)
            except KafkaException as error:
                raise explain(error, f"learn where the group {self.group} stopped") from None
            return stored

        return retry(learn, waits=repeat(_RETRY_SECONDS), seconds=REQUEST_SECONDS)

    def _begin_again(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        if self.handled or not any(consumer.get_watermark_offsets(each, REQUEST_SECONDS)[1] for each in assigned):
            return
        unknown = (
            f"Kafka knows no position for the group {self.group}: it is new, or has been idle until Kafka forgot it"
        )
        if self._resume_only:
            self.failure = FdrstreamError(f"{unknown}; pass a saved position, or leave out resume_only to get it all")
        else:
            log.warning("%s; it gets everything from the beginning", unknown)
