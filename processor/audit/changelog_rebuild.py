"""Rebuilding the changelog from the input, without publishing anything."""

from itertools import islice
from typing import Final

from confluent_kafka import KafkaException

from processor.audit.accepted import NOTHING, Accepted
from processor.audit.replay import Replay
from processor.audit.replay_state import ReplayState
from processor.audit.scope import Scope, rebuild_scope
from processor.cluster.admin import Cluster
from processor.cluster.kafka_errors import explain
from processor.cluster.partition_counts import check_partition_counts, check_recorded_count
from processor.cluster.position import POSITION_KEY, SIGNAL_KEYS, Position
from processor.cluster.reading import read_all
from processor.cluster.transaction import PartitionWriter
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress, counting, reaching
from processor.common.store import Changes

_KEYS_PER_TRANSACTION: Final = 50_000


def rebuild(cluster: Cluster, progress: Progress | None = None, accepted: Accepted = NOTHING) -> dict[int, Position]:
    """Replay each partition up to the last input that left a trace, and store that state. Safe to run again."""
    topics = cluster.topics
    cluster.wait_for(topics.events, *topics.answers)
    cluster.create_topics()
    partitions = check_partition_counts(cluster)
    check_recorded_count(cluster, partitions)
    try:
        writers = [PartitionWriter(cluster.connection, number) for number in range(partitions)]
        scope = rebuild_scope(cluster, partitions, accepted)
        advance = counting(sum(scope.upto.values()), progress)
        positions = {}
        for number, writer in enumerate(writers):
            replay = Replay(cluster, number, scope, state=ReplayState())
            replay.run(reaching(advance))
            positions[number] = _store(cluster, writer, number, replay=replay, scope=scope)
        return positions
    except KafkaException as error:
        raise explain(error, "write the state (stop all workers, then run this again)") from None


def _store(cluster: Cluster, writer: PartitionWriter, number: int, replay: Replay, scope: Scope) -> Position:
    for report in replay.reports.values():
        if difference := report.difference:
            risk = "a state that disagrees with what was published could decide an experiment twice"
            remedy = difference.remedy or "see `fdrstream audit`"
            raise FdrstreamError(f"cannot rebuild {difference.describe()}; {risk}; {remedy}")
    replay.take_silent_tail()
    store = replay.engine.store
    last = replay.last_input
    remains = {message.key() for message in read_all(cluster, [(cluster.topics.changelog, number)])}
    changes: Changes = {key: None for key in remains - SIGNAL_KEYS - {POSITION_KEY} if key} | store
    outputs_checked = tuple(scope.ends[topic, number] for topic in cluster.topics.outputs)
    revision_starts = scope.revision_starts.get(number, ())
    position = Position(scope.partitions, outputs_checked=outputs_checked, revision_starts=revision_starts)
    if last:
        position = position.after(last.offset(), last.value(), keys=len(store))
    # The position comes last, so that a worker refuses a rebuild that was interrupted.
    items = iter(changes.items())
    while part := dict(islice(items, _KEYS_PER_TRANSACTION)):
        writer.commit(part, None)
    writer.commit({}, position)
    return position
