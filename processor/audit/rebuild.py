"""Rebuilding the changelog from the input, without publishing anything."""

from itertools import islice
from typing import Final

from confluent_kafka import KafkaException

from processor.audit.replay import Replay
from processor.audit.scope import rebuild_scope
from processor.cluster.admin import Cluster, explain
from processor.cluster.layout import check_partition_counts, check_recorded_count
from processor.cluster.position import BARRIER_KEY, POSITION_KEY, Position
from processor.cluster.reading import read_all
from processor.cluster.transaction import Writer
from processor.errors import FdrstreamError
from processor.progress import Progress, counting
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
        scope = rebuild_scope(cluster, partitions)
        advance = counting(sum(scope.upto.values()), progress)
        positions = {}
        for number, writer in enumerate(writers):
            replay = Replay(cluster, number, scope)
            replay.run(advance)
            positions[number] = _store(cluster, writer, number, replay=replay, partitions=partitions)
        return positions
    except KafkaException as error:
        raise explain(error, "write the state (stop all workers, then run this again)") from None


def _store(cluster: Cluster, writer: Writer, number: int, replay: Replay, partitions: int) -> Position:
    for report in replay.reports.values():
        if difference := report.difference:
            where = f"partition {number}" + (f", stream {quoted(difference.stream)}" if difference.stream else "")
            raise FdrstreamError(
                f"cannot rebuild {where}: {difference.detail}; a state that disagrees with what was published could "
                "decide an experiment twice, so see `fdrstream audit`"
            )
    replay.take_silent_tail()
    store = replay.engine.store
    last = replay.last_input
    remains = {message.key() for message in read_all(cluster, [(cluster.topics.changelog, number)])}
    changes: Changes = {key: None for key in remains if key and key not in (BARRIER_KEY, POSITION_KEY)} | store
    position = Position(partitions)
    if last:
        position = Position.after(last.offset(), last.value(), partitions=partitions, keys=len(store))
    # The position comes last, so that a worker refuses a rebuild that was interrupted.
    items = iter(changes.items())
    while part := dict(islice(items, _KEYS_PER_TRANSACTION)):
        writer.commit(part, None)
    writer.commit({}, position)
    return position
