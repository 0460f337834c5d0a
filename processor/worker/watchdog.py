"""Notices work that waits and does not move, and says why."""

import time
from dataclasses import dataclass
from typing import Final

from processor.worker import metrics
from processor.worker.lane import Lane
from processor.worker.lanes import Lanes
from processor.worker.logs import log
from processor.worker.overrides import InputView
from processor.worker.protocol import Report

GAP_SECONDS: Final = 1.0
SILENCE_SECONDS: Final = 10.0


@dataclass
class _Progress:
    mark: object
    since: float


class Watchdog:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self._timeout = lanes, lanes.context.options.stall_timeout
        self._progress: dict[int | None, _Progress] = {}
        self._problem: str | None = None
        self._ready_since = time.time()
        self.gaps: list[Lane] = []  # Lanes that wait for input which was handed over and never came.

    def _still_for(self, partition: int | None, mark: object, waiting: bool) -> float:
        now, progress = time.monotonic(), self._progress.get(partition)
        if progress is None or progress.mark != mark or not waiting:
            progress = self._progress[partition] = _Progress(mark, now)
        return now - progress.since

    def report(self, views: dict[int, InputView]) -> Report:
        """Raises TimeoutError if the process has been unable to join or recover for too long."""
        lanes = self._lanes.by_partition
        ready, problem, lags = self._lanes.ready, None, {}
        recovery = sorted((number, lane.changelog_offset, lane.verified) for number, lane in lanes.items())
        unready_for = self._still_for(None, recovery, not ready)
        if unready_for > max(self._timeout, 30):
            raise TimeoutError(self._why_unready())
        self.gaps = []
        for number, view in views.items():
            if ready and (lane := lanes.get(number)):
                lags[number] = max(0, view.end - (lane.committed if view.handed > lane.committed else view.fetched))
                still_for = self._still_for(
                    number, (lane.committed, min(view.fetched, lane.expected)), lags[number] > 0
                )
                if still_for > GAP_SECONDS and view.handed > lane.expected:
                    self.gaps.append(lane)
                if still_for > self._timeout:
                    problem = f"partition {number} has made no progress for {self._timeout:g} s: {_cause(lane, view)}"
        if not ready:
            self._ready_since = time.time()
            if unready_for > self._timeout:
                problem = self._why_unready()
        heard_at = max([self._ready_since, *(view.heard_at for view in views.values())])
        silent = bool(views) and not any(lags.values()) and time.time() - heard_at > SILENCE_SECONDS
        self._log_change(problem or ("Kafka does not answer" if silent else None))
        snapshot = metrics.snapshot(lags, {number: len(lane.store) for number, lane in lanes.items()})
        moving = bool(lanes) and unready_for == 0
        return Report(ready and not silent and not problem, ready or moving, problem, None, snapshot)

    def _log_change(self, problem: str | None) -> None:
        if problem != self._problem:
            if problem:
                log.error("%s", problem)
            else:
                log.info("working again")
        self._problem = problem

    def _why_unready(self) -> str:
        context = self._lanes.context
        for number, lane in self._lanes.by_partition.items():
            if not lane.recovered:
                return (
                    f"recovery from {context.topics.changelog} partition {number} is stuck at offset "
                    f"{lane.changelog_offset}: the broker is away, or a hanging transaction blocks it"
                )
        return f"cannot join the consumer group {context.options.connection.group}"


def _cause(lane: Lane, view: InputView) -> str:
    if lane.blocked_by:
        return lane.blocked_by
    if lane.expected == lane.committed and view.fetched >= view.stable:
        return (
            f"an open or hanging transaction at offset {view.stable} of {lane.context.topics.events} blocks the input; "
            "end it in its producer, or with `kafka-transactions.sh abort`"
        )
    return "Kafka does not take its commit" if lane.expected > lane.committed else "Kafka does not send its input"
