"""The audit of one partition: the part that a checkpoint covers, the replay of the rest, and the stored state."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Final, NamedTuple

from processor.audit.checkpoint import Checkpoint, CoveredPartition
from processor.audit.log_hashes import Covered, LogHash
from processor.audit.quick_replay import NotSoSimple, QuickReplay
from processor.audit.replay import Replay
from processor.audit.replay_state import ReplayState
from processor.audit.report import Discrepancy, StreamReport
from processor.audit.scope import Scope
from processor.audit.stored_state import StoredState
from processor.cluster.admin import Cluster
from processor.cluster.offsets import LostInput
from processor.cluster.topics import OUTPUTS
from processor.common.memory import give_memory_back
from processor.common.progress import reaching

_HASHED: Final = ("events", *OUTPUTS)
_FIND_OUT: Final = (
    "find out who changed the log, and compare it with a backup; if it was restored on purpose, or is another "
    "cluster's, name a new file for the checkpoint"
)


class PartitionFindings(NamedTuple):
    partition: int
    reports: list[StreamReport]
    unmatched: Counter[str | None]
    forwarded: int = 0
    unprocessed: int = 0
    has_lost_its_state: bool = False
    replayed: int = 0
    covered: CoveredPartition | None = None  # For the next checkpoint, if all agrees.


def findings_of(
    cluster: Cluster, partition: int, scope: Scope, checkpoint: Checkpoint | None, advance: Callable[[int], None]
) -> PartitionFindings:
    topics = cluster.topics
    hashes = {name: LogHash(cluster.connection, (topics.named(name), partition), scope.accepted) for name in _HASHED}
    for name, covered in checkpoint.covered(partition).items() if checkpoint else ():
        if change := _change_in(hashes[name], covered, scope=scope):
            report = StreamReport(stream=None, partition=partition)
            report.note(
                Discrepancy(kind="rewritten", detail=change, stream=None, partition=partition, remedy=_FIND_OUT)
            )
            return PartitionFindings(partition, reports=[report], unmatched=Counter())
    replay = _replayed(cluster, partition, scope, checkpoint, advance)
    stored = StoredState(cluster, partition, scope)
    now_covered = None
    if replay.agrees:  # Otherwise the state would only show the same difference again.
        state = replay.state()
        for difference in stored.differences(state):
            replay.note(difference)
        if checkpoint and replay.agrees:
            logs = {name: each.extend_to(state.next_offsets.get(name, 0)) for name, each in hashes.items()}
            now_covered = CoveredPartition(logs=logs, state_sha256=checkpoint.keep_state(partition, state))
    return PartitionFindings(
        partition=partition,
        reports=list(replay.reports.values()),
        unmatched=replay.forwarding.unmatched,
        forwarded=replay.forwarding.forwarded,
        unprocessed=replay.unprocessed,
        has_lost_its_state=stored.is_lost and scope.upto[partition] > 0,
        replayed=replay.replayed,
        covered=now_covered,
    )


def _change_in(log: LogHash, covered: Covered, scope: Scope) -> str | None:
    if not covered.end:
        return None
    topic, partition = log.place
    where = f"{topic} partition {partition}"
    end = scope.ends.get(log.place, 0)
    if end < covered.end:
        return f"{where} was cut: it ends at offset {end}, and the checkpoint covers it up to {covered.end}"
    if scope.beginnings[log.place]:
        return f"the beginning of {where}, which the checkpoint covers, is gone"
    with suppress(LostInput):
        if log.extend_to(covered.end) == covered:
            return None
    return f"{where} was rewritten: what it holds before offset {covered.end} is not what the checkpoint covers"


def _replayed(
    cluster: Cluster, partition: int, scope: Scope, checkpoint: Checkpoint | None, advance: Callable[[int], None]
) -> Replay:
    reach = reaching(advance)

    def run(kind: type[Replay]) -> Replay:
        replay = kind(cluster, partition, scope, state=checkpoint.state_of(partition) if checkpoint else ReplayState())
        replay.run(reach)
        return replay

    if scope.stream is None:
        with suppress(NotSoSimple):
            return run(QuickReplay)
        give_memory_back()  # It leaves cycles that hold its state and its consumers.
    return run(Replay)
