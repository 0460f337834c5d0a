"""Notices work that waits and does not move, and says why."""

import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Final

from processor.cluster.offsets import END_THE_TRANSACTION
from processor.common.text import printable
from processor.worker import metrics
from processor.worker.logs import log
from processor.worker.patches.faust_overrides import InputView
from processor.worker.protocol import Report
from processor.worker.task import Task
from processor.worker.task_manager import TaskManager

GAP_SECONDS: Final = 1.0
SILENCE_SECONDS: Final = 5.0
SLOW_COMMIT_SECONDS: Final = 10.0
_OWN_FAULT: Final = "the worker has its input, and does not get through it"


@dataclass
class _Progress:
    mark: object
    since: float


class Watchdog:
    def __init__(self, manager: TaskManager) -> None:
        self._manager = manager
        self._timeout = manager.context.options.stall_timeout
        self._progress: dict[Hashable, _Progress] = {}
        self._problem: str | None = None
        self.gaps: list[Task] = []  # Tasks that wait for input which was handed over and never came.

    def _still_for(self, work: Hashable, mark: object, waiting: bool) -> float:
        """The seconds for which work has waited while its mark of progress stayed the same."""
        now = time.monotonic()
        progress = self._progress.get(work)
        if progress is None or progress.mark != mark or not waiting:
            self._progress[work] = _Progress(mark=mark, since=now)
            return 0.0
        return now - progress.since

    def report(self, views: dict[int, InputView]) -> Report:
        """Raises TimeoutError if the process has been unable to join or recover for too long."""
        tasks = self._manager.by_partition
        ready = self._manager.ready
        recovery = sorted((number, task.changelog_offset, task.verified) for number, task in tasks.items())
        unready_for = self._still_for("recovery", mark=recovery, waiting=not ready)
        if unready_for > max(self._timeout, 30):
            raise TimeoutError(self._why_unready())
        self.gaps = []
        lags = {number: _lag(tasks[number], view) for number, view in views.items() if ready and number in tasks}
        stalls = [stall for number, lag in lags.items() if (stall := self._stall(tasks[number], views[number], lag))]
        if unready_for > self._timeout:
            stalls.append(self._why_unready())
        heard_at = max([self._manager.heard_at, *(view.heard_at for view in views.values())])
        silence = ["Kafka does not answer"] if time.time() - heard_at > SILENCE_SECONDS else []
        slow_commits = [problem for task in tasks.values() if (problem := _slow_commit(task))]
        self._log_change(next(iter(silence + stalls + slow_commits), None))
        faults = {number: fault for number, task in tasks.items() if (fault := task.reader.paused_by)}
        problems = [*silence, *(fault.describe(number) for number, fault in faults.items()), *stalls, *slow_commits]
        keys = {number: len(task.store) for number, task in tasks.items()}
        return Report(
            ready=ready and not problems,
            working=ready or (bool(tasks) and unready_for == 0),
            problem="\n".join(map(printable, problems)) or None,
            stalled=bool(stalls),
            stuck=not silence and any(stall.endswith(_OWN_FAULT) for stall in stalls),
            paused=bool(faults),
            metrics=metrics.snapshot(lags, keys=keys, faults=faults),
        )

    def _stall(self, task: Task, view: InputView, lag: int) -> str | None:
        mark = (task.committed, min(view.fetched, task.expected))
        still_for = self._still_for(task.partition, mark=mark, waiting=lag > 0 and not task.reader.paused_by)
        # Timed by itself: input that has long been blocked is not lost, just because it is now on its way.
        missing_for = self._still_for(("gap", task.partition), mark=task.expected, waiting=view.handed > task.expected)
        if missing_for > GAP_SECONDS:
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


def _slow_commit(task: Task) -> str | None:
    since = task.committing_since
    if since is not None and time.monotonic() - since > SLOW_COMMIT_SECONDS:
        return f"Kafka has not taken a commit of partition {task.partition} for over {SLOW_COMMIT_SECONDS:g} s"
    return None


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
            + END_THE_TRANSACTION
        )
    if task.committing_since is not None:
        return "Kafka does not take its commit"
    return _OWN_FAULT if task.expected > task.committed else "Kafka does not send its input"
