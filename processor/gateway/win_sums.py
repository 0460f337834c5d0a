"""Wins' lifts, added up in any groups."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import date
from typing import NamedTuple, TypeVar

from processor.gateway.model.impact_queries import Win
from processor.gateway.priors import Fit
from processor.impact.lift_totals import LiftTotal, add_up
from processor.impact.prior import Expectations, Lift
from processor.outcomes.figures import NOTHING, day

Key = TypeVar("Key", bound=Hashable)


class WinSum(NamedTuple):
    """The `unmeasured` wins have no lift, and so add nothing. Without `fit`, the prior is still being fitted."""

    wins: int
    unmeasured: int
    total: LiftTotal
    fit: Fit | None


class MetricWins:
    """The wins on one metric, in the order of their decisions."""

    def __init__(self, wins: Sequence[Win], fit: Fit | None) -> None:
        self.wins = wins
        self.fit = fit
        self._lifts = [win.lift for win in wins if win.lift]
        self._expectations = fit.prior.expectations(self._lifts) if fit and fit.prior else None

    def sums(self, by: Callable[[Win], Key]) -> dict[Key, WinSum]:
        counts: defaultdict[Key, int] = defaultdict(int)
        places: defaultdict[Key, list[int]] = defaultdict(list)
        lifts_before = 0
        for win in self.wins:
            key = by(win)
            counts[key] += 1
            if win.lift:
                places[key].append(lifts_before)
                lifts_before += 1
        return {key: self._sum(count, places[key]) for key, count in counts.items()}

    def whole(self) -> WinSum:
        return self._sum(len(self.wins), list(range(len(self._lifts))))

    def _sum(self, wins: int, places: list[int]) -> WinSum:
        return WinSum(wins=wins, unmeasured=wins - len(places), total=self._total(places), fit=self.fit)

    def _total(self, places: list[int] | slice) -> LiftTotal:
        lifts = self._lifts[places] if isinstance(places, slice) else [self._lifts[place] for place in places]
        known = self._expectations
        return add_up(lifts, Expectations(*(each[places] for each in known)) if known and lifts else None)

    def over_time(self, most_points: int) -> list[tuple[int, LiftTotal]]:
        """The total so far at evenly spaced wins, and always at the last."""
        times = [win.decided_at for win in self.wins if win.lift]
        counts = sorted({-(-len(times) * point // most_points) for point in range(1, most_points + 1)} - {0})
        return [(times[count - 1], self._total(slice(count))) for count in counts]


def sum_of_one(lift: Lift | None, fit: Fit | None) -> WinSum:
    lifts = [lift] if lift else []
    total = add_up(lifts, fit.prior.expectations(lifts) if lifts and fit and fit.prior else None)
    return WinSum(wins=1, unmeasured=1 - len(lifts), total=total, fit=fit)


def by_metric(wins: Sequence[Win], fits: Mapping[str, Fit], backfill: bool) -> dict[str, MetricWins]:
    """The metric with the most wins first."""
    own: defaultdict[str, list[Win]] = defaultdict(list)
    for win in wins:
        if win.backfill == backfill:
            own[win.metric].append(win)
    in_order = sorted(own, key=lambda metric: (-len(own[metric]), metric))
    return {metric: MetricWins(own[metric], fits.get(metric)) for metric in in_order}


def quarter_of(win: Win) -> str:
    """Such as 2026-Q4, in UTC."""
    decided = day(win.decided_at)
    return decided if decided == NOTHING else f"{decided[:4]}-Q{(date.fromisoformat(decided).month + 2) // 3}"
