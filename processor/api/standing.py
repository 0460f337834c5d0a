"""How one experiment stands, from the published records alone. Asking sends nothing and spends nothing."""

import time

from msgspec import Struct, json

from processor.api.answer import Answer, NoAnswer, answer_from
from processor.cluster.admin import Cluster, partitions_of
from processor.cluster.partitioner import partition_for
from processor.cluster.reading import read
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.errors import FdrstreamError
from processor.wire.payload import Malformed
from processor.wire.records import decode_record


class Standing(Struct):
    """`held` says that a result waits for its start, and `waits` that its verdict waits for other tests."""

    stream: str
    experiment_id: str
    level: LevelAssigned | None = None
    decision: Decision | None = None
    started_at: int | None = None  # The start's own time, or else when its level was published.
    held: bool = False
    waits: bool = False


def look_up(cluster: Cluster, stream: str, experiment_id: str, timeout: float) -> tuple[Standing, Answer] | None:
    """It reads all the output of the stream's partition, and decodes only what mentions the id."""
    deadline = time.monotonic() + timeout
    outputs = cluster.topics.outputs
    key = stream.encode(errors="replace")
    spelt = experiment_id.encode(errors="replace")
    in_json = json.encode(spelt.decode())
    places = partitions_of(outputs, [partition_for(key.decode(), cluster.wait_for(*outputs))])
    registry = cluster.connection.registry()
    standing = Standing(stream=stream, experiment_id=experiment_id)
    held: Notice | None = None
    for message in read(cluster.connection, starts=cluster.beginnings(places), ends=cluster.settled_ends(places)):
        if time.monotonic() > deadline:
            raise NoAnswer(f"reading the stream's partition took over {timeout:g} s; wait longer, or ask a gateway")
        value = message.value() or b""
        if message.key() != key or not (spelt in value or in_json in value):
            continue
        try:
            record = decode_record(value, registry)
        except Malformed as error:
            raise FdrstreamError(f"cannot read offset {message.offset()} of {message.topic()}: {error}") from None
        if record.experiment_id != experiment_id:
            continue
        if isinstance(record, LevelAssigned):
            standing.level = record
            standing.started_at = message.timestamp()[1] if record.time is None else record.time
        elif isinstance(record, Decision):
            standing.decision = record
        else:
            held = record if record.code == "held" else held
            standing.waits |= record.is_waiting
    latest = standing.decision or standing.level or held
    standing.held = latest is held
    return (standing, answer_from(latest)) if latest else None
