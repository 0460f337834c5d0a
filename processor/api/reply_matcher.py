"""Matches the workers' records to the requests that wait for them, in the client and in the gateway."""

import asyncio
import concurrent.futures
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from confluent_kafka import KafkaError

from processor.api.requests import Request
from processor.cluster.kafka_errors import explain
from processor.cluster.output_reader import OutputReader
from processor.cluster.reading import Message
from processor.common.errors import Unavailable
from processor.common.revisions import REVISION, REVISIONS
from processor.engine.records import AnswerRecord, Notice, Progress, Record


class MatchedReply(NamedTuple):
    """`look` is the record that follows a planned test's look."""

    answer: AnswerRecord
    look: Progress | None = None

    @property
    def is_repeat(self) -> bool:
        return isinstance(self.answer, Notice) and self.answer.code == "duplicate"


ReplyFuture = asyncio.Future[MatchedReply] | concurrent.futures.Future[MatchedReply]


def _has_progress(answer: AnswerRecord) -> bool:
    """For the answer to a planned test's look."""
    is_taken = not isinstance(answer, Notice) or answer.code == "pending"
    return is_taken and REVISIONS[min(answer.revision, REVISION)].gives_advice


@dataclass(eq=False)
class Waiter:
    """It keeps what it hears by input offset, since a record can come before the request's own offset is known."""

    request: Request
    future: ReplyFuture
    awaits_progress: bool
    offset: int | None = None
    answers: dict[int, AnswerRecord] = field(default_factory=dict)
    looks: dict[int, Progress] = field(default_factory=dict)

    def hear(self, record: Record) -> None:
        if isinstance(record, Progress):
            self.looks[record.offset] = record
        elif self.request.is_answered_by(record):
            self.answers[record.offset] = record
        self.settle_if_answered()

    def settle_if_answered(self) -> None:
        if self.offset is not None and (answer := self.answers.get(self.offset)):
            look = self.looks.get(self.offset)
            if look or not (self.awaits_progress and _has_progress(answer)):
                self.settle(MatchedReply(answer, look))

    def on_delivery(self, error: KafkaError | None, message: Message) -> None:
        """A message that timed out may yet be written, so its caller's own time-out speaks for it."""
        if error is None:
            self.offset = message.offset()
            self.settle_if_answered()
        elif error.code() != KafkaError._MSG_TIMED_OUT:
            self.settle(explain(error, "send the event"))

    def settle(self, outcome: MatchedReply | BaseException) -> None:
        with suppress(asyncio.InvalidStateError, concurrent.futures.InvalidStateError):  # It was cancelled.
            if isinstance(outcome, BaseException):
                self.future.set_exception(outcome)
            else:
                self.future.set_result(outcome)


class ReplyMatcher:
    """Any thread may call it, unless its futures are asyncio's."""

    def __init__(self) -> None:
        self._waiters: dict[tuple[str | None, str | None], set[Waiter]] = {}
        self._keys: Counter[bytes | None] = Counter()
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._waiters)

    def expect(self, request: Request, future: ReplyFuture, hears_updates: bool) -> Waiter:
        """Call it before sending. Cancel the future to stop waiting."""
        waiter = Waiter(request, future, awaits_progress=hears_updates and request.is_planned_look)
        with self._lock:
            self._waiters.setdefault(request.subject, set()).add(waiter)
            self._keys[request.key] += 1
        future.add_done_callback(lambda _: self._forget(waiter))
        return waiter

    def _forget(self, waiter: Waiter) -> None:
        request = waiter.request
        with self._lock:
            self._waiters[request.subject].discard(waiter)
            if not self._waiters[request.subject]:
                del self._waiters[request.subject]
            self._keys[request.key] -= 1
            if not self._keys[request.key]:
                del self._keys[request.key]

    def hear_messages(self, messages: list[Message], reader: OutputReader) -> None:
        """Only those of a stream with a waiter are worth decoding."""
        for message in messages:
            if message.key() in self._keys:
                with suppress(Unavailable):  # The call then times out, and can be repeated.
                    if record := reader.record_in(message):
                        self.hear(record)

    def hear(self, record: Record) -> None:
        with self._lock:
            waiters = list(self._waiters.get((record.stream, record.experiment_id), ()))
        for waiter in waiters:
            if waiter.offset in (None, record.offset):
                waiter.hear(record)

    def _all(self) -> list[Waiter]:
        with self._lock:
            return [waiter for each in self._waiters.values() for waiter in each]

    def go_on_without_updates(self) -> None:
        for waiter in self._all():
            waiter.awaits_progress = False
            waiter.settle_if_answered()

    def fail_all(self, error: BaseException) -> None:
        for waiter in self._all():
            waiter.settle(error)
