"""Notices work that waits and does not move, and says why."""

import time
from dataclasses import dataclass
from typing import Final

from processor.worker import metrics
from processor.worker.logs import log
from processor.worker.overrides import InputView
from processor.worker.protocol import Report
from processor.worker.task import Task
from processor.worker.task_manager import TaskManager

GAP_SECONDS: Final = 1.0
SILENCE_SECONDS: Final = 10.0


@dataclass
class _Progress:
    mark: object
    since: float


class Watchdog:
    def __init__(self, manager: TaskManager) -> None:
        self._manager = manager
        self._timeout = manager.context.options.stall_timeout
        self._progress: dict[int | None, _Progress] = {}
        self._problem: str | None = None
        self._ready_since = time.time()
        self.gaps: list[Task] = []  # Tasks that wait for input which was handed over and never came.

    def _still_for(self, partition: int | None, mark: object, waiting: bool) -> float:
        """The seconds for which work has waited while its mark of progress stayed the same."""
        now = time.monotonic()
        progress = self._progress.get(partition)
        if progress is None or progress.mark != mark or not waiting:
            self._progress[partition] = _Progress(mark=mark, since=now)
            return 0.0
        return now - progress.since

    def report(self, views: dict[int, InputView]) -> Report:
        """Raises TimeoutError if the process has been unable to join or recover for too long."""
        tasks = self._manager.by_partition
        ready = self._manager.ready
        recovery = sorted((number, task.changelog_offset, task.verified) for number, task in tasks.items())
        unready_for = self._still_for(partition=None, mark=recovery, waiting=not ready)
        if unready_for > max(self._timeout, 30):
            raise TimeoutError(self._why_unready())
        self.gaps = []
        problem = None
        lags = {}
        if ready:
            for number, view in views.items():
                if task := tasks.get(number):
                    lags[number] = _lag(task, view)
                    problem = self._check_progress(task, view, lag=lags[number]) or problem
        else:
            self._ready_since = time.time()
            if unready_for > self._timeout:
                problem = self._why_unready()
        heard_at = max([self._ready_since, *(view.heard_at for view in views.values())])
        silent = bool(views) and not any(lags.values()) and time.time() - heard_at > SILENCE_SECONDS
        self._log_change(problem or ("Kafka does not answer" if silent else None))
        recovering = bool(tasks) and unready_for == 0
        return Report(
            ready=ready and not silent and not problem,
            working=ready or recovering,
            problem=problem,
            metrics=metrics.snapshot(lags, keys={number: len(task.store) for number, task in tasks.items()}),
        )

    def _check_progress(self, task: Task, view: InputView, lag: int) -> str | None:
        mark = (task.committed, min(view.fetched, task.expected))
        still_for = self._still_for(task.partition, mark=mark, waiting=lag > 0)
        if still_for > GAP_SECONDS and view.handed > task.expected:
            self.gaps.append(task)
        if still_for > self._timeout:
            return f"partition {task.partition} has made no progress for {self._timeout:g} s: {_cause(task, view)}"
        return None

    def _log_change(self, problem: str | None) -> None:
        if problem != self._problem:
            if problem:
                log.error("%s", problem)
            else:
                log.info("working again")
        self._problem = problem

    def _why_unready(self) -> str:
        context = self._manager.context
        for number, task in self._manager.by_partition.items():
            if not task.recovered:
                return (
                    f"recovery from {context.topics.changelog} partition {number} is stuck at offset "
                    f"{task.changelog_offset}: the broker is away, or a hanging transaction blocks it"
                )
        return f"cannot join the consumer group {context.options.connection.group}"


def _lag(task: Task, view: InputView) -> int:
    """With nothing uncommitted, the fetch position counts: it has passed the transaction markers."""
    done = task.committed if view.handed > task.committed else view.fetched
    return max(0, view.end - done)


def _cause(task: Task, view: InputView) -> str:
    if task.blocked_by:
        return task.blocked_by
    if task.expected == task.committed and view.fetched >= view.stable:
        return (
            f"an open or hanging transaction at offset {view.stable} of {task.context.topics.events} blocks the input; "
            "end it in its producer, or with `kafka-transactions.sh abort`"
        )
    return "Kafka does not take its commit" if task.expected > task.committed else "Kafka does not send its input"
