"""How one experiment stands, from the published records alone. Asking sends nothing and spends nothing."""

import time

from msgspec import json

from processor.api.answer import Answer, NoAnswer, answer_from
from processor.api.feed_position import log
from processor.cluster.admin import Cluster
from processor.cluster.offsets import partitions_of
from processor.cluster.output_reader import OutputReader
from processor.cluster.reading import Message, last_messages, read
from processor.cluster.updates_access import readable_outputs, why_no_updates
from processor.engine.records import Correction, Notice, Progress, Record
from processor.outcomes.experiment_state import ExperimentState
from processor.wire.partitioner import partition_for


class _Finder:
    """Decodes only what mentions the id."""

    def __init__(self, cluster: Cluster, stream: str, experiment_id: str) -> None:
        self._reader = OutputReader(cluster.connection)
        self._experiment_id = experiment_id
        self._spelt = experiment_id.encode(errors="replace")
        self._in_json = json.encode(self._spelt.decode())
        self.key = stream.encode(errors="replace")

    def record_in(self, message: Message) -> Record | None:
        value = message.value() or b""
        if message.key() != self.key or not (self._spelt in value or self._in_json in value):
            return None
        record = self._reader.record_in(message)
        return record if record and record.experiment_id == self._experiment_id else None


def look_up(cluster: Cluster, stream: str, experiment_id: str, timeout: float) -> tuple[ExperimentState, Answer] | None:
    """It reads all the output of the stream's partition."""
    deadline = time.monotonic() + timeout
    topics = cluster.topics
    finder = _Finder(cluster, stream, experiment_id)
    partition = partition_for(finder.key.decode(), cluster.wait_for(*topics.answers))
    updates = cluster.access_to(topics.updates)
    places = partitions_of(readable_outputs(topics, updates), [partition])
    state = ExperimentState(stream=stream, experiment_id=experiment_id)
    held_by: Notice | None = None
    for message in read(cluster.connection, starts=cluster.beginnings(places), ends=cluster.settled_ends(places)):
        if time.monotonic() > deadline:
            raise NoAnswer(f"reading the stream's partition took over {timeout:g} s; wait longer, or ask a gateway")
        if record := finder.record_in(message):
            state.take(record, published_at=message.timestamp()[1])
            if isinstance(record, Notice) and record.code == "held":
                held_by = record
    if updates == "denied" and state.latest:
        log.warning("no look, advice or correction can be shown: %s", why_no_updates(updates, topics.updates))
    latest = state.latest or held_by
    looks = state.review or state.looks
    return (state, answer_from(latest, look=looks.latest if looks else None)) if latest else None


def latest_look(cluster: Cluster, stream: str, experiment_id: str, partition: int) -> Progress | None:
    """It reads back from the end of the updates, and not past a correction."""
    finder = _Finder(cluster, stream, experiment_id)
    ends = cluster.settled_ends([(cluster.topics.updates, partition)])
    found = last_messages(
        cluster, ends, that=lambda message: isinstance(finder.record_in(message), Progress | Correction)
    )
    return next((each for each in map(finder.record_in, found.values()) if isinstance(each, Progress)), None)
