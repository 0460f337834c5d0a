"""Partitions replayed side by side, one process for each core."""

from __future__ import annotations

import multiprocessing
import signal
from collections import Counter
from collections.abc import Callable
from multiprocessing.queues import SimpleQueue
from typing import NamedTuple

from processor.audit.replay import Replay
from processor.audit.report import StreamReport
from processor.audit.scope import Scope
from processor.audit.stored_state import StoredState
from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.common.memory import collect_rarely

_advances: SimpleQueue[int]


class PartitionFindings(NamedTuple):
    reports: list[StreamReport]
    unmatched: Counter[str | None]
    forwarded: int
    partition: int
    unprocessed: int
    has_lost_its_state: bool


def findings_of(cluster: Cluster, partition: int, scope: Scope, advance: Callable[[int], None]) -> PartitionFindings:
    replay = Replay(cluster, partition, scope)
    replay.run(advance)
    state = StoredState(cluster, partition, scope)
    if replay.agrees:  # Otherwise the state would only show the same difference again.
        replay.engine.save()
        for difference in state.differences(replay.engine.store, replay.last_input):
            replay.note(difference)
    return PartitionFindings(
        reports=list(replay.reports.values()),
        unmatched=replay.unmatched,
        forwarded=replay.forwarded,
        partition=partition,
        unprocessed=replay.unprocessed,
        has_lost_its_state=state.is_lost and scope.upto[partition] > 0,
    )


def _prepare(advances: SimpleQueue[int]) -> None:
    global _advances
    _advances = advances
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_rarely()


def _replay_here(connection: Connection, partition: int, scope: Scope) -> PartitionFindings:
    return findings_of(Cluster(connection), partition, scope, advance=_advances.put)


def findings_in_parallel(
    cluster: Cluster, scope: Scope, advance: Callable[[int], None], processes: int
) -> list[PartitionFindings]:
    context = multiprocessing.get_context("spawn")
    advances: SimpleQueue[int] = context.SimpleQueue()
    longest_first = sorted(scope.upto, key=lambda partition: -scope.upto[partition])
    jobs = [(cluster.connection, partition, scope) for partition in longest_first]
    with context.Pool(processes, initializer=_prepare, initargs=(advances,)) as pool:
        work = pool.starmap_async(_replay_here, jobs, chunksize=1)
        while not work.ready():
            work.wait(0.1)
            while not advances.empty():
                advance(advances.get())
        return work.get()
