"""SAST: a Bayesian rule on the local false discovery rate."""

from math import exp, pi, sqrt
from typing import Final

import numpy as np

from processor.common.store import Floats
from processor.legacy.pointwise_sast import local_fdr_at
from processor.procedures.inputs import Evidence
from processor.procedures.parameters import Choice, Derived, Number, require, whole
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY, NO_DISCOVERY, ErrorRate, Test, Verdict
from processor.procedures.timing import FinishRule

_ALMOST_ONE: Final = 1 - 1e-5
# The estimate is read at these distances from 0 alone, so that no larger z can get a worse one.
_GRID: Final = np.arange(201) / 20
_EFFECT_SCALE: Final = 4.0  # Of the Cauchy density that stands for real effects where none has been seen.
_SIGNS: Final = {"positive": 1, "negative": -1}


class Sast(FinishRule):
    """Rejects while the mean posterior chance of the null among discoveries stays within α.

    A finish brings that chance as `local_fdr`, or a `z` from which it is estimated against a kernel density of recent
    z-values. Tests with a `z` are `abstained` during the burn-in. A `p_value` is carried along and decides nothing.

    By default a `z` counts on either side, so **clear harm is a discovery too**. If you ship discoveries, set `side` to
    the good one. A `z` that lies further out on a side that counts never does worse, and one far beyond all earlier
    ones is judged as if real effects were as common as the stream's discoveries.
    """

    name = "sast"
    controls = (ErrorRate.FDR,)
    guarantee = (
        "With true `local_fdr` values, FDR ≤ α. With `z`, only asymptotically: nothing is proved for a finite stream."
    )
    assumptions = (
        "Tests are independent and the model is right: with `z`, nulls are N(0, 1) and the mixture drifts slowly. "
        "Nulls that lean to one side, as when most changes do slight harm, need `side` set to the other."
    )
    source = "Gang, Sun and Wang 2021; the barrier's update and the estimate's tails are checked by simulation only"
    parameters = (
        Number(
            "bandwidth",
            meaning="the density uses the latest 15·bandwidth z-values",
            default=38.0,
            allowed="in [1, 500]",
        ),
        whole(
            "window",
            meaning="the number of recent tests that set the barrier",
            default=Derived("15·bandwidth + 1", lambda values: int(15 * values["bandwidth"]) + 1),
            low=1,
            high=10_000,
        ),
        whole(
            "burn_in", meaning="the number of z-values to collect before deciding", default=200, low=10, high=1_000_000
        ),
        Choice(
            "side",
            meaning="the sign of a `z` that counts",
            default="both",
            allowed="both, positive or negative",
            since=2,
        ),
    )
    fields = frozenset({"p_value", "z", "local_fdr"})
    finish_needs = (("z",), ("local_fdr",))
    saved = ("barrier", "spent", "discoveries")

    def prepare(self) -> None:
        self.barrier = self.alpha
        self.spent = 0.0
        self.discoveries = 0
        self.scores = self.store.stored_array("z", width=1)
        self.chances = self.store.stored_array("local-fdr", width=1)

    def inspect(self, evidence: Evidence) -> None:
        require(evidence.z is None or evidence.local_fdr is None, "give z or local_fdr, not both")

    def _density_at(self, points: Floats) -> Floats:
        """Of the recent z-values, times √(2π)."""
        recent = self.scores.column(0, max(0, len(self.scores) - int(15 * self.params["bandwidth"])))
        lower, upper = np.quantile(recent, (0.25, 0.75))
        width = 0.9 * min(recent.std(ddof=1), (upper - lower) / 1.34) * len(recent) ** -0.2
        if width < 1e-30:
            return np.zeros_like(points)
        density: Floats = np.exp(-0.5 * ((points[:, None] - recent) / width) ** 2).mean(axis=1) / width
        return density

    def _estimate(self, z: float) -> float:
        if not self.revision.keeps_evidence_monotone:
            return local_fdr_at(z, density=self._density_at(np.array([z])).item(), most=_ALMOST_ONE)
        if z * _SIGNS.get(self.params.get("side", ""), 0) < 0:
            return _ALMOST_ONE
        points = np.copysign(_GRID[abs(z) >= _GRID], z)
        odds = float((self._density_at(points) * np.exp(0.5 * points**2)).max())
        # A share that falls while nothing is found, so that luck alone seldom gets this far in a whole stream.
        share = (self.discoveries + 1) / (self.turn + 1)
        effects = share * sqrt(2 / pi) / (_EFFECT_SCALE * (1 + (z / _EFFECT_SCALE) ** 2))
        return min(1 / max(odds, 1 / _ALMOST_ONE), exp(-0.5 * z * z) / effects)

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        chance = evidence.local_fdr
        if evidence.z is not None:
            chance = self._estimate(evidence.z) if len(self.scores) >= self.params["burn_in"] else None
            self.scores.append(evidence.z)
        if chance is None:
            return Verdict(test.index, ABANDONED if evidence.z is None else ABSTAINED)
        self.chances.append(chance)
        ordered = np.sort(self.chances.column(0, max(0, len(self.chances) - self.params["window"])))
        affordable = np.count_nonzero(np.cumsum(ordered) / np.arange(1, len(ordered) + 1) <= self.alpha)
        if affordable:
            self.barrier = float(ordered[affordable]) if affordable < len(ordered) else 1.0
        level = min(self.barrier, self.cap)
        if chance >= level or (self.spent + chance) / (self.discoveries + 1) > self.alpha:
            return Verdict(index=test.index, outcome=NO_DISCOVERY, level=level)
        self.spent += chance
        self.discoveries += 1
        return Verdict(index=test.index, outcome=DISCOVERY, level=level)
