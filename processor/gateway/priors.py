"""Each metric's prior, for each set of streams that a token may read. They are fitted in the background, and kept."""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Final, NamedTuple

from processor.gateway.model.impact_queries import lift_cells
from processor.gateway.model.read_model import ReadModel
from processor.gateway.stream_patterns import StreamPatterns
from processor.impact.prior import FEWEST_TESTS, Prior, fit_prior

_MOST_KEPT: Final = 1000  # Each has up to 55 kB.
_QUICK_SECONDS: Final = 0.2  # Nobody waits for a fit that took longer last time, and it rests between turns.
_REST_FOR_A_SECOND: Final = 20


class Fit(NamedTuple):
    """It has no prior if the tests are too few."""

    tests: int
    prior: Prior | None


@dataclass
class _Kept:
    """`version` is that of the lifts when `latest` was asked for."""

    version: int = -1
    latest: Future[Fit] | None = None
    fit: Fit | None = None
    is_slow: bool = False
    rests_until: float = 0.0


class Priors:
    def __init__(self, model: ReadModel) -> None:
        self._model = model
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="fdrstream-priors")
        self._lock = threading.Lock()
        self._kept: OrderedDict[tuple[str, frozenset[str]], _Kept] = OrderedDict()

    def fits(self, metrics: Iterable[str], scope: StreamPatterns, seconds: float | None) -> dict[str, Fit]:
        """Blocks for at most so long, and then gives earlier fits. A metric that has none yet is left out.

        The caller must not be reading the model, since the fit needs one of its few connections.
        """
        with self._lock:
            kept = {metric: self._renewed(metric, scope) for metric in metrics}
        awaited = [each.latest for each in kept.values() if each.latest and not each.is_slow]
        for done in wait(awaited, timeout=seconds).done:
            done.result()
        return {metric: each.fit for metric, each in kept.items() if each.fit}

    def _renewed(self, metric: str, scope: StreamPatterns) -> _Kept:
        kept = self._kept.setdefault((metric, scope.globs), _Kept())
        self._kept.move_to_end((metric, scope.globs))
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        latest = kept.latest
        version = self._model.lift_changes[metric]
        has_failed = bool(latest and latest.done() and latest.exception())
        is_queued = bool(latest and not (latest.running() or latest.done()))  # Then it will see what has changed.
        is_at_work = bool(latest and latest.running())
        is_resting = kept.is_slow and (is_at_work or time.monotonic() < kept.rests_until)
        if (has_failed or version != kept.version) and not (is_queued or is_resting):
            kept.version = version
            kept.latest = self._thread.submit(self._fit, kept, metric, scope)
        return kept

    def _fit(self, kept: _Kept, metric: str, scope: StreamPatterns) -> Fit:
        began = time.thread_time()
        streams = None if scope.is_whole else list(filter(scope.sees, list(self._model.streams)))
        cells, tests = lift_cells(self._model, metric, streams)
        kept.fit = Fit(tests=tests, prior=fit_prior(cells) if tests >= FEWEST_TESTS else None)
        cost = time.thread_time() - began
        kept.is_slow = cost > _QUICK_SECONDS
        kept.rests_until = time.monotonic() + _REST_FOR_A_SECOND * cost
        return kept.fit

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
