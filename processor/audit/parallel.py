"""Partitions replayed side by side, one process for each core."""

from __future__ import annotations

import gc
import multiprocessing
import signal
from collections import Counter
from collections.abc import Callable
from multiprocessing.queues import SimpleQueue
from typing import NamedTuple

from processor.audit.replay import Replay, Scope
from processor.audit.report import StreamReport
from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection

_advances: SimpleQueue[int]


class Findings(NamedTuple):
    reports: list[StreamReport]
    unmatched: Counter[str | None]
    forwarded: int


def findings_of(cluster: Cluster, partition: int, scope: Scope, advance: Callable[[int], None]) -> Findings:
    replay = Replay(cluster, partition, scope)
    replay.run(advance)
    return Findings(list(replay.reports.values()), replay.unmatched, replay.forwarded)


def _prepare(advances: SimpleQueue[int]) -> None:
    global _advances
    _advances = advances
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(1_000_000, 20, 100)


def _replay_here(connection: Connection, partition: int, scope: Scope) -> Findings:
    return findings_of(Cluster(connection), partition, scope, _advances.put)


def findings_in_parallel(
    cluster: Cluster, scope: Scope, advance: Callable[[int], None], processes: int
) -> list[Findings]:
    context = multiprocessing.get_context("spawn")
    advances: SimpleQueue[int] = context.SimpleQueue()
    longest_first = sorted(scope.upto, key=lambda partition: -scope.upto[partition])
    with context.Pool(processes, _prepare, (advances,)) as pool:
        work = pool.starmap_async(_replay_here, [(cluster.connection, each, scope) for each in longest_first], 1)
        while not work.ready():
            work.wait(0.1)
            while not advances.empty():
                advance(advances.get())
        return work.get()
