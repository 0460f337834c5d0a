"""Partitions replayed side by side, one process for each core."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Callable
from multiprocessing.queues import SimpleQueue

from processor.audit.checkpoint import Checkpoint
from processor.audit.partition_audit import PartitionFindings, findings_of
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.common.memory import collect_rarely

_advances: SimpleQueue[int]


def _prepare(advances: SimpleQueue[int]) -> None:
    global _advances
    _advances = advances
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_rarely()


def _replay_here(
    connection: Connection, partition: int, scope: Scope, checkpoint: Checkpoint | None
) -> PartitionFindings:
    return findings_of(Cluster(connection), partition, scope, checkpoint, advance=_advances.put)


def findings_in_parallel(
    cluster: Cluster, scope: Scope, checkpoint: Checkpoint | None, advance: Callable[[int], None], processes: int
) -> list[PartitionFindings]:
    context = multiprocessing.get_context("spawn")
    advances: SimpleQueue[int] = context.SimpleQueue()
    longest_first = sorted(scope.upto, key=lambda partition: -scope.upto[partition])
    jobs = [(cluster.connection, partition, scope, checkpoint) for partition in longest_first]
    with context.Pool(processes, initializer=_prepare, initargs=(advances,)) as pool:
        work = pool.starmap_async(_replay_here, jobs, chunksize=1)
        while not work.ready():
            work.wait(0.1)
            while not advances.empty():
                advance(advances.get())
        return work.get()
