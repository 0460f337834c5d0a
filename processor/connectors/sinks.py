"""Where the poller's events go: to Kafka, or in a dry run to the screen."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Final, Protocol

from processor.api.request_reply import RequestReply, no_answer
from processor.api.requests import Request
from processor.cluster.admin import Cluster
from processor.cluster.input_reading import read_input
from processor.cluster.offsets import Offsets, partitions_of
from processor.cluster.output_reader import OutputReader
from processor.cluster.reading import Message, read
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.cluster.updates_access import readable_outputs, why_no_updates
from processor.common.errors import FdrstreamError
from processor.connectors.journal import Journal
from processor.engine.events import Event, Look
from processor.engine.records import Notice
from processor.procedures.inputs import Design
from processor.wire.event_codec import decode_event, fields_of
from processor.wire.partitioner import partition_for

log: Final = logging.getLogger("fdrstream")
_PATIENCE_SECONDS: Final = 30.0


class Sink(Protocol):
    journal: Journal
    is_dry: bool

    def catch_up(self) -> None:
        """Returns once the journal has the answer to all that was sent, by this copy or any other."""

    def send(self, event: Event) -> None:
        """Returns once the journal has its answer."""


class DryRunSink:
    """It takes every event as the first of its kind."""

    is_dry = True

    def __init__(self, source: str, show: Callable[[Event], None]) -> None:
        self.journal = Journal(source)
        self._show = show

    def catch_up(self) -> None:
        """Nothing was sent."""

    def send(self, event: Event) -> None:
        self._show(event)
        self.journal.follows(event)
        entry = self.journal.entries[event.experiment_id or ""]
        if isinstance(event.body, Design):
            entry.design = event.body
            entry.start_time = event.time
            entry.last_sent_at = entry.unedited_since = int(1000 * time.time())
        elif not isinstance(event.body, Look):
            entry.state.waits = True


class KafkaSink:
    """It reads the input as well as the output, so that it knows of an event which no worker has answered yet."""

    is_dry = False

    def __init__(self, source: str, cluster: Cluster) -> None:
        topics = cluster.topics
        self.journal = Journal(source)
        self._source = source.encode()
        self._cluster = cluster
        self._reader = OutputReader(cluster.connection)
        self._partitions = cluster.wait_for(topics.events, *topics.answers, seconds=TOPIC_WAIT_SECONDS)
        updates = cluster.access_to(topics.updates)
        if updates != "readable":
            log.warning(
                "no tag follows advice or corrections until a restart: %s", why_no_updates(updates, topics.updates)
            )
        self._outputs = readable_outputs(topics, updates)
        self._next = cluster.beginnings(partitions_of((topics.events, *self._outputs), range(self._partitions)))
        self._unanswered: dict[tuple[int, int], tuple[Event, int]] = {}
        self._replies: RequestReply | None = None

    def catch_up(self) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._read_on():
            if time.monotonic() > deadline:
                raise no_answer(_PATIENCE_SECONDS)
            time.sleep(0.1)

    def _read_on(self) -> bool:
        """Returns whether an event waits for its answer."""
        topics = self._cluster.topics
        # The output's ends come first, so that each record's cause is read before it.
        ends = self._cluster.settled_ends(partitions_of(self._outputs, range(self._partitions)))
        ends |= self._cluster.ends(partitions_of([topics.events], range(self._partitions)))
        for message in self._new_messages(topics.events, ends):
            self._take_event(message)
        answered = {self._take_record(each) for topic in self._outputs for each in self._new_messages(topic, ends)}
        self._next = ends
        for place in filter(None, answered):
            self._unanswered.pop(place, None)
        return bool(self._unanswered)

    def _new_messages(self, topic: str, ends: Offsets) -> Iterator[Message]:
        starts = {place: start for place, start in self._next.items() if place[0] == topic}
        if topic == self._cluster.topics.events:  # The workers and the audit report a loss.
            return read_input(self._cluster.connection, starts=starts, ends=ends, on_loss=lambda loss: None)
        return read(self._cluster.connection, starts=starts, ends=ends)

    def _is_of_interest(self, message: Message) -> bool:
        return (message.key() or b"").decode(errors="replace") in self.journal.streams

    def _take_event(self, message: Message) -> None:
        if not (self._is_of_interest(message) or self._source in (message.value() or b"")):
            return
        event = decode_event(message.value(), self._reader.registry)
        # One in the wrong partition is forwarded, and counts where it arrives.
        if message.partition() == partition_for(event.stream, self._partitions) and self.journal.follows(event):
            self._unanswered[message.partition(), message.offset()] = (event, message.timestamp()[1])

    def _take_record(self, message: Message) -> tuple[int, int] | None:
        """Returns the place of its cause, if that is ours."""
        is_wanted = not message.key() or self._is_of_interest(message)
        if not (is_wanted and (record := self._reader.record_in(message))):
            return None
        place = (record.partition, record.offset)
        cause, sent_at = self._unanswered.get(place, (None, 0))
        self.journal.hear(record, cause, at=sent_at)
        return place if cause and record.experiment_id in (None, cause.experiment_id) else None

    def send(self, event: Event) -> None:
        fields = fields_of(event)
        request = Request(fields.pop("type"), fields.pop("stream"), fields.pop("experiment_id"), fields, timeout=None)
        self._replies = self._replies or RequestReply(self._cluster.connection, _PATIENCE_SECONDS)
        if request.is_planned_look:
            self._replies.listen_for_advice()
        try:
            record, advice = self._replies.submit(request).result(_PATIENCE_SECONDS)
        except (TimeoutError, FdrstreamError) as error:
            self.close()  # So that it cannot arrive later, behind the journal's back.
            raise no_answer(_PATIENCE_SECONDS) if isinstance(error, TimeoutError) else error from None
        self.journal.follows(event)
        for each in filter(None, (record, advice)):
            self.journal.hear(each, event, at=int(1000 * time.time()))
        if isinstance(record, Notice) and record.code in ("duplicate", "conflict"):
            self.catch_up()  # Another copy came first, and its event is the one that stands. Or there is a review.

    def close(self) -> None:
        if self._replies:
            self._replies.close()
        self._replies = None
