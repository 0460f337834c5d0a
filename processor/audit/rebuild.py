"""Rebuilding the changelog from the input, without publishing anything."""

from itertools import islice
from typing import Final
from zlib import crc32

from confluent_kafka import KafkaException

from processor.audit.replay import Replay, Scope
from processor.audit.verify import Progress, answered_upto, counting
from processor.cluster.admin import Cluster, explain
from processor.cluster.layout import check_partition_counts, check_recorded_count
from processor.cluster.position import BARRIER_KEY, POSITION_KEY, Position
from processor.cluster.reading import forwarded_from, read, read_all
from processor.cluster.transaction import Writer
from processor.errors import FdrstreamError
from processor.store import Changes
from processor.text import quoted

_KEYS_PER_TRANSACTION: Final = 50_000


def rebuild(cluster: Cluster, progress: Progress | None = None) -> dict[int, Position]:
    """Replay each partition up to the last input that left a trace, and store that state. Safe to run again."""
    topics = cluster.topics
    cluster.wait_for(topics.events, *topics.outputs)
    cluster.create_topics()
    partitions = check_partition_counts(cluster)
    check_recorded_count(cluster, partitions)
    try:
        writers = [Writer(cluster.connection, number) for number in range(partitions)]
        scope = _scope(cluster, partitions)
        advance, positions = counting(sum(scope.upto.values()), progress), {}
        for number, writer in enumerate(writers):
            replay = Replay(cluster, number, scope)
            replay.run(advance)
            positions[number] = _store(cluster, writer, number, replay, partitions)
        return positions
    except KafkaException as error:
        raise explain(error, "write the state (stop all workers, then run this again)") from None


def _scope(cluster: Cluster, partitions: int) -> Scope:
    topics = cluster.topics
    places = [(topic, number) for topic in (topics.events, *topics.outputs) for number in range(partitions)]
    beginnings, ends = cluster.beginnings(places), cluster.settled_ends(places)
    upto = dict.fromkeys(range(partitions), 0) | answered_upto(cluster, ends)
    inputs = {place: beginning for place, beginning in beginnings.items() if place[0] == topics.events}
    for message in read(cluster.connection, inputs, ends):
        if (origin := forwarded_from(message)) and origin[1] < ends.get((topics.events, origin[0]), 0):
            upto[origin[0]] = max(upto[origin[0]], origin[1] + 1)
    return Scope(partitions, beginnings, ends, upto, upto)


def _store(cluster: Cluster, writer: Writer, number: int, replay: Replay, partitions: int) -> Position:
    for report in replay.reports.values():
        if difference := report.difference:
            where = f"partition {number}" + (f", stream {quoted(difference.stream)}" if difference.stream else "")
            raise FdrstreamError(
                f"cannot rebuild {where}: {difference.detail}; a state that disagrees with what was published could "
                "decide an experiment twice, so see `fdrstream audit`"
            )
    replay.take_silent_tail()
    store, last = replay.engine.store, replay.last_input
    remains = {message.key() for message in read_all(cluster, [(cluster.topics.changelog, number)])}
    changes: Changes = {key: None for key in remains if key and key not in (BARRIER_KEY, POSITION_KEY)} | store
    position = (
        Position(partitions, last.offset() + 1, len(store), crc32(last.value() or b""))
        if last
        else Position(partitions)
    )
    # The position comes last, so that a worker refuses a rebuild that was interrupted.
    items = iter(changes.items())
    while part := dict(islice(items, _KEYS_PER_TRANSACTION)):
        writer.commit(part, None)
    writer.commit({}, position)
    return position
