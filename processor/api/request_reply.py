"""Sends requests, and matches the worker's records to them in a background thread."""

import os
import threading
from concurrent.futures import Future

from confluent_kafka import KafkaException

from processor.api.advice_listener import AdviceListener
from processor.api.answer import NoAnswer
from processor.api.forks import ForkAware
from processor.api.reply_matcher import MatchedReply, ReplyMatcher
from processor.api.requests import Request
from processor.cluster.admin import REACH_SECONDS, Cluster
from processor.cluster.connection import Connection
from processor.cluster.following import follow
from processor.cluster.kafka_errors import explain
from processor.cluster.offsets import partitions_of
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.reconnect import ReconnectingProducer
from processor.cluster.sending import produce
from processor.common.errors import FdrstreamError
from processor.engine.core import Engine
from processor.engine.records import Notice
from processor.wire.partitioner import partition_for


def no_answer(timeout: float) -> NoAnswer:
    return NoAnswer(f"no answer within {timeout:g} s; check that a worker is running, then make the same call again")


class RequestReply(ForkAware):
    """Safe to use from many threads. It reads the output topics from where they end when it is created."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        cluster = Cluster(connection, patience=min(max(timeout, 1.0), REACH_SECONDS))
        topics = connection.topics
        self._connection = connection
        self._timeout = timeout
        self._successor: RequestReply | None = None
        self._successor_locks: dict[int, threading.Lock] = {}
        self._reader = OutputReader(connection, on_unreadable=skip)
        self._partitions = cluster.wait_for(*topics.answers, seconds=timeout)
        self._starts = cluster.ends(partitions_of(topics.answers, range(self._partitions)))
        settings = {"linger.ms": 0, "message.timeout.ms": max(1000, int(timeout * 1000))}
        self._producer = ReconnectingProducer(connection, settings)
        self._replies = ReplyMatcher()
        self._advice = AdviceListener(connection, self._partitions, self._replies)
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._listen, name="fdrstream-client", daemon=True)
        self._thread.start()
        self._watch_for_forks()

    def here(self) -> "RequestReply":
        """Itself, or in a forked child, a new one that all its threads share."""
        if not self.inherited:
            return self
        if self._failure:
            raise self._failure
        with self._successor_locks.setdefault(os.getpid(), threading.Lock()):  # A lock from before may be held.
            self._successor = self._successor or RequestReply(self._connection, self._timeout)
        return self._successor.here()

    def listen_for_advice(self) -> None:
        """Call it before submitting a planned look. It can block."""
        self._advice.begin()

    def with_latest_look(self, reply: MatchedReply) -> MatchedReply:
        """For a planned look that was a repeat, and so caused no `progress` record. It blocks."""
        answer = reply.answer
        if not (answer.stream and answer.experiment_id):
            return reply
        return MatchedReply(answer, self._advice.latest_look(answer.stream, answer.experiment_id, answer.partition))

    def submit(self, request: Request) -> Future[MatchedReply]:
        """Cancel the future to stop waiting."""
        future: Future[MatchedReply] = Future()
        if request.event.stream is None:  # Its notice would have no key to be found by.
            (notice,) = Engine().handle(request.event, request.data, partition=-1, offset=-1)
            assert isinstance(notice, Notice)
            future.set_result(MatchedReply(notice))
            return future
        waiter = self._replies.expect(request, future, hears_updates=self._advice.is_listening)
        if self._failure:  # Asked after `expect`, so that a failure in between reaches the waiter.
            future.cancel()
            raise self._failure
        try:
            produce(
                self._producer.current,
                topic=self._connection.topics.events,
                value=request.data,
                key=request.key,
                partition=partition_for(request.event.stream, self._partitions),
                on_delivery=self._producer.watching(waiter.on_delivery),
            )
        except KafkaException as error:
            waiter.settle(explain(error, "send the event"))
        return future

    def _listen(self) -> None:
        try:
            for arrivals in follow(self._connection, self._starts):
                if self._failure:
                    break
                self._producer.poll()
                self._replies.hear_messages(arrivals.messages, self._reader)
        except Exception as error:
            self._failure = explain(error, "send events") if isinstance(error, KafkaException) else error
        assert self._failure
        self._replies.fail_all(self._failure)

    def close(self) -> None:
        self._failure = self._failure or FdrstreamError("the client is closed")
        if self.inherited:
            if self._successor:
                self._successor.close()
            return
        self._thread.join()
        self._advice.close()
        self._producer.close()
