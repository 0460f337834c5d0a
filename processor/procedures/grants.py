"""The sum Σ amount·γ(age) over a stream's grants, at a cost that barely grows with the stream."""

from bisect import bisect_left
from math import log
from typing import Final

import numpy as np
from numpy.typing import NDArray

from processor.common.store import Floats, StreamStore
from processor.procedures.gamma import Gamma

Ints = NDArray[np.int64]
# The columns of a grant's row.
_MADE_AT: Final = 0
_GAP: Final = 1
_AMOUNT: Final = 2

_BLOCK: Final = 256
_NODES: Final = 16
_MIN_SPAN: Final = 256
_CHEBYSHEV: Final = (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2


class Grants:
    """A grant's age is 1 + the number of tests that started after it and still count.

    A grant's *mark* is the number of counting tests before it. Only the gaps between marks are stored, so a test
    that stops counting changes one stored number.

    Far from its origin γ is all but a polynomial, so an old block of 256 grants is folded into 16 stand-ins with the
    same sum, to a relative 1e-12. Which blocks are folded follows from the state alone, so a restart changes no bit.
    """

    def __init__(self, store: StreamStore, gamma: Gamma) -> None:
        self._gamma = gamma
        self._table = store.stored_array("grants", width=3)
        self._made_at: list[float] = self._table.column(_MADE_AT).tolist()
        self._marks: Ints = np.cumsum(self._table.column(_GAP)).astype(np.int64)
        self._fits: dict[int, tuple[Ints, Floats]] = {}
        self._valid_from: list[int] = []  # For each folded block, the count from which it and all before it may be.
        self._node_marks: Ints = np.zeros(0, np.int64)
        self._node_amounts: Floats = np.zeros(0)

    def add(self, amount: float, started: int, counting: int) -> None:
        """Make a grant now, when `started` tests have started and `counting` of them count."""
        size = len(self._made_at)
        self._table.append(started, counting - (self._marks.item(size - 1) if size else 0), amount)
        self._made_at.append(started)
        if size == len(self._marks):
            self._marks = np.pad(self._marks, (0, max(8, size)))
        self._marks[size] = counting

    def stop_counting(self, index: int) -> None:
        first = bisect_left(self._made_at, index)
        size = len(self._made_at)
        if first < size:
            self._table.set(first, _GAP, self._table.get(first, _GAP) - 1)
            self._marks[first:size] -= 1
            self._fits.pop(first // _BLOCK, None)
            del self._valid_from[first // _BLOCK :]

    def total(self, started: int, counting: int) -> float:
        """What all grants pay to the next test."""
        size = len(self._made_at)
        folded = self._fold(counting) if size > _BLOCK and self._gamma.smooth else 0
        terms = self._gamma.table(counting + 1 + _MIN_SPAN)
        first = folded * _BLOCK
        if self._gamma.span:  # Older grants pay nothing.
            first = int(self._marks[:size].searchsorted(counting + 1 - self._gamma.span))
        nodes = folded * _NODES
        total = _paid(terms, ages=counting + 1 - self._marks[first:size], amounts=self._table.column(_AMOUNT, first))
        if folded:
            total += _paid(terms, ages=counting + 1 - self._node_marks[:nodes], amounts=self._node_amounts[:nodes])
        return total

    def _fold(self, counting: int) -> int:
        """Fold the leading blocks that are at least twice as old as they are wide, and return their number."""
        valid_from = self._valid_from
        while valid_from and valid_from[-1] > counting:
            valid_from.pop()
        while (len(valid_from) + 1) * _BLOCK <= len(self._made_at):
            block = len(valid_from)
            newest = self._marks.item((block + 1) * _BLOCK - 1)
            span = max(_MIN_SPAN, newest - self._marks.item(block * _BLOCK))
            if counting < newest + 2 * span:
                break
            if block not in self._fits:
                self._fits[block] = self._fit(block, newest, span)
            nodes = slice(block * _NODES, (block + 1) * _NODES)
            if nodes.stop > len(self._node_marks):
                self._node_marks = np.pad(self._node_marks, (0, nodes.stop))
                self._node_amounts = np.pad(self._node_amounts, (0, nodes.stop))
            distances, self._node_amounts[nodes] = self._fits[block]
            self._node_marks[nodes] = newest - distances
            valid_from.append(max([newest + 2 * span, *valid_from[-1:]]))
        return len(valid_from)

    def _fit(self, block: int, newest: int, span: int) -> tuple[Ints, Floats]:
        """Share the block's amounts among the stand-ins by Lagrange interpolation."""
        grants = slice(block * _BLOCK, (block + 1) * _BLOCK)
        nodes = np.rint(span * _CHEBYSHEV)
        others = ~np.eye(_NODES, dtype=bool)
        to_nodes = (newest - self._marks[grants])[:, None, None] - nodes
        shares = np.where(others, to_nodes, 1).prod(axis=2) / np.where(others, nodes[:, None] - nodes, 1).prod(axis=1)
        return nodes.astype(np.int64), (shares * self._table.column(_AMOUNT)[grants, None]).sum(axis=0)


class DecayingGrants(Grants):
    """Grants that also shrink by the factor `decay` with each test. Those below 1e-20 of the newest are left out."""

    def __init__(self, store: StreamStore, gamma: Gamma, decay: float) -> None:
        super().__init__(store, gamma)
        self._decay = decay

    def total(self, started: int, counting: int, since: int = 0) -> float:
        """With a decay below 1, grants made before `since` can be left out."""
        if self._decay == 1 or not self._made_at:
            return super().total(started, counting)
        first = bisect_left(self._made_at, max(since, self._made_at[-1] - log(1e-20) / log(self._decay)))
        ages = counting + 1 - self._marks[first : len(self._made_at)]
        remaining = self._decay ** (started + 1 - self._table.column(_MADE_AT, first))
        return _paid(self._gamma.table(counting + 1), ages, self._table.column(_AMOUNT, first) * remaining)


def _paid(terms: Floats, ages: Ints, amounts: Floats) -> float:
    # Not a BLAS dot product, whose rounding depends on the number of threads.
    return float(np.add.reduce(terms.take(ages) * amounts))
