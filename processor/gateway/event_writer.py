"""Sends events, and waits for the workers' answers. All of it runs on the event loop."""

import asyncio
from contextlib import suppress
from typing import Final

from confluent_kafka import KafkaError, KafkaException

from processor.api.reply_matcher import MatchedReply, ReplyMatcher, Waiter
from processor.api.requests import Request
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import explain
from processor.cluster.reconnect import ReconnectingProducer
from processor.common.errors import FdrstreamError, Unavailable
from processor.engine.records import Record
from processor.gateway.follower import Follower
from processor.gateway.problems import Problem
from processor.wire.partitioner import partition_for

_SAFE_TO_REPEAT: Final = "the event may still take effect, and repeating the request is safe"
# A lone event leaves at once. Under load, a request to Kafka for each would cost more time than this wait.
_BUSY_FROM_WAITERS: Final = 32
_BUSY_LINGER_MS: Final = 15


def no_answer(cause: str) -> Problem:
    return Problem("no-answer", f"{cause}; {_SAFE_TO_REPEAT}")


def _recover_from(error: KafkaException, producer: ReconnectingProducer) -> None:
    if error.args[0].fatal() or error.args[0].code() == KafkaError._FATAL:
        producer.renew()


class EventWriter:
    def __init__(self, connection: Connection, follower: Follower, timeout: float) -> None:
        self._connection = connection
        self._follower = follower
        timeout_ms = max(1000, int(timeout * 1000))
        self._producers = {
            linger: ReconnectingProducer(connection, {"linger.ms": linger, "message.timeout.ms": timeout_ms})
            for linger in (0, _BUSY_LINGER_MS)
        }
        self._replies = ReplyMatcher()
        with suppress(KafkaException):  # Or the first event would wait for a timer that looks the topic up.
            for producer in self._producers.values():
                producer.current.list_topics(connection.topics.events, timeout=5)

    async def ask(self, request: Request) -> MatchedReply:
        """The records that answer this very event. They are in the model by then."""
        future: asyncio.Future[MatchedReply] = asyncio.get_running_loop().create_future()
        try:
            self._send(self._replies.expect(request, future, hears_updates=self._hears_updates))
            return await future
        except Unavailable as error:
            raise no_answer(str(error)) from None
        except FdrstreamError as error:
            raise Problem("unavailable", str(error)) from None
        finally:
            future.cancel()

    @property
    def _hears_updates(self) -> bool:
        """A worker that gives advice has made the topic, and the follower finds it at that worker's first record."""
        return self._follower.updates != "denied"

    def _send(self, waiter: Waiter) -> None:
        request = waiter.request
        producer = self._producers[_BUSY_LINGER_MS if len(self._replies) >= _BUSY_FROM_WAITERS else 0]
        try:
            producer.current.produce(
                self._connection.topics.events,
                value=request.data,
                key=request.key,
                partition=partition_for(request.event.stream, self._follower.partitions),
                on_delivery=producer.watching(waiter.on_delivery),  # type: ignore[arg-type]
            )
        except BufferError:
            raise Problem(
                "overloaded", "too many events wait for Kafka, so this was not sent; try again soon"
            ) from None
        except KafkaException as error:
            _recover_from(error, producer)
            raise Problem("unavailable", str(explain(error, "send the event"))) from None

    def hear(self, records: list[Record]) -> None:
        """Call it often, even with nothing."""
        for producer in self._producers.values():
            try:
                producer.poll()
            except KafkaException as error:
                _recover_from(error, producer)
        for record in records:
            self._replies.hear(record)
        if not self._hears_updates:
            self._replies.go_on_without_updates()

    def close(self) -> None:
        for producer in self._producers.values():
            producer.close()
