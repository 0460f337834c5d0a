"""A process's tasks through rebalances: pause, take over, recover, verify, resume."""

import asyncio
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Final, NoReturn

from processor.cluster.admin import Cluster
from processor.cluster.control_records import signal_producer
from processor.cluster.partition_counts import check_partition_counts
from processor.cluster.transaction import PartitionWriter, write_barrier
from processor.common.memory import give_memory_back
from processor.engine.core import Store
from processor.worker import metrics
from processor.worker.checks import verify_recovered
from processor.worker.context import TaskContext
from processor.worker.logs import log
from processor.worker.task import FEW_INPUTS, Fetch, Task

RETRY_SECONDS: Final = 0.5
# A transaction that begins while Kafka still writes the last one's markers is refused, and tried again 20 ms later.
SETTLE_SECONDS: Final = 0.005

Fail = Callable[[BaseException], NoReturn]


class TaskManager:
    """Runs on the event loop. `fail` ends the process; nothing is ever restarted in place."""

    def __init__(self, context: TaskContext, fail: Fail) -> None:
        self.cluster: Cluster = context.cluster
        self.context = context
        self.fail = fail
        self.by_partition: dict[int, Task] = {}
        self.ready = False
        self.heard_at = time.time()  # When Kafka last answered a check.
        self._pauses = 0
        self._taken_over_after = -1  # The number of pauses that the latest take-over has seen.
        self._assigned_at = 0.0
        self._draining: dict[int, asyncio.Task[None]] = {}
        self._threads = ThreadPoolExecutor(context.partitions + 1)
        self._barriers = signal_producer(self.cluster)

    async def pause(self) -> None:
        """Return once no transaction is under way."""
        self.ready = False
        self._pauses += 1
        await asyncio.gather(*self._draining.values())

    async def take_over(self, partitions: Iterable[int], table: dict[int, Store]) -> None:
        """Drop what was lost, and fence every partition, a kept one too: it may have had another owner meanwhile."""
        await self.pause()
        pauses = self._pauses
        self._assigned_at = time.monotonic()
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._threads, check_partition_counts, self.cluster, self.context.partitions)
        kept = self.by_partition
        self.by_partition = {number: kept.get(number) or Task(self.context, number) for number in sorted(partitions)}
        table.clear()
        for number, task in self.by_partition.items():
            table[number] = task.store
            task.verified = False
        await asyncio.gather(
            *(loop.run_in_executor(self._threads, self._fence, task) for task in self.by_partition.values())
        )
        self._taken_over_after = pauses

    def _fence(self, task: Task) -> None:
        task.writer = PartitionWriter(self.cluster.connection, task.partition)
        barrier = write_barrier(
            self._barriers, self.cluster.connection, task.partition, partitions=self.context.partitions
        )
        if barrier <= task.changelog_offset:
            raise ConnectionResetError(f"the changelog of partition {task.partition} has become shorter")
        task.barrier = barrier

    async def verify(self) -> None:
        pauses = self._pauses
        tasks = list(self.by_partition.values())
        if not tasks or self._taken_over_after != pauses or not all(task.recovered for task in tasks):
            return
        check = asyncio.get_running_loop().run_in_executor(self._threads, verify_recovered, self.cluster, tasks)
        resume_at = await check
        if self._pauses == pauses:
            for task in tasks:
                task.resume_at(resume_at[task.partition])

    def resume(self) -> None:
        if self._taken_over_after == self._pauses and all(task.verified for task in self.by_partition.values()):
            give_memory_back()  # A rebalance leaves cycles that hold whole fetches.
            self.ready = True
            seconds = time.monotonic() - self._assigned_at
            metrics.RECOVERY_TIME.set(seconds)
            keys = sum(len(task.store) for task in self.by_partition.values())
            log.info(
                "ready: partitions %s, %s keys of state, after %.1f s", list(self.by_partition), f"{keys:,}", seconds
            )

    def accept(self, partition: int, fetch: Fetch) -> None:
        if self.ready and (task := self.by_partition.get(partition)):
            task.accept(fetch)
            if partition not in self._draining:
                self._draining[partition] = asyncio.create_task(self._drain(task))

    def _is_ready(self) -> bool:
        return self.ready

    async def _drain(self, task: Task) -> None:
        """All that arrives during one commit goes into the next, so an input that comes alone never waits."""
        try:
            while task.inbox and self.ready:
                was_blocked = task.blocked_by
                await asyncio.get_running_loop().run_in_executor(self._threads, task.commit_batch, self._is_ready)
                if task.blocked_by != was_blocked and self.ready:
                    _log_change(task)
                if task.blocked_by:
                    await asyncio.sleep(RETRY_SECONDS)
                elif 0 < len(task.inbox) <= FEW_INPUTS:
                    await asyncio.sleep(SETTLE_SECONDS)
        except BaseException as error:
            self.fail(error)
        del self._draining[task.partition]


def _log_change(task: Task) -> None:
    if fault := task.reader.paused_by:
        log.error("%s", task.blocked_by, exc_info=fault.error)
    elif task.blocked_by:
        log.warning("partition %d is paused: %s", task.partition, task.blocked_by)
    else:
        log.info("partition %d goes on", task.partition)
