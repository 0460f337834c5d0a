"""The sequences γ_1 ≥ γ_2 ≥ … ≥ 0, of sum at most 1, by which rules spread their spending."""

from collections.abc import Callable
from functools import lru_cache
from math import fsum, log
from typing import Final

import numpy as np

from processor.common.store import Floats
from processor.procedures.parameters import Values

# Terms are always computed in the same blocks, so that their bits do not depend on how a table grew.
_BLOCK: Final = 1024
_EULER_MASCHERONI: Final = 0.5772156649015329

Formula = Callable[[Floats], Floats]


class Gamma:
    """`smooth` says that the terms lie on a curve that a polynomial follows closely, far from t = 1.

    After `span` terms, if that is given, all are 0.
    """

    def __init__(self, formula: Formula, smooth: bool, bound: int | None = None, span: int | None = None) -> None:
        self.span = span
        self._formula = formula
        self.smooth = smooth
        self._scale = 1 / partial_sum(formula, bound) if bound else 1.0
        self._terms: Floats = np.zeros(1)

    def __call__(self, t: int) -> float:
        return self.table(t).item(t)

    def table(self, last: int) -> Floats:
        """An array with γ_t at index t, up to `last` at least."""
        terms = self._terms
        if last >= len(terms):
            starts = range(len(terms), last + last // 2 + 1, _BLOCK)
            blocks = (self._scale * self._formula(np.arange(start, start + _BLOCK, dtype=float)) for start in starts)
            terms = np.concatenate([terms, *blocks])
            self._terms = terms
        return terms


def partial_sum(formula: Formula, count: int) -> float:
    step = 64 * _BLOCK
    ranges = (np.arange(start, min(start + step, count + 1), dtype=float) for start in range(1, count + 1, step))
    return fsum(formula(t).sum() for t in ranges)


def harmonic(n: int) -> float:
    """1 + 1/2 + … + 1/n."""
    if n < 100:
        return fsum(1 / k for k in range(1, n + 1))
    return log(n) + _EULER_MASCHERONI + 1 / (2 * n) - 1 / (12 * n**2) + 1 / (120 * n**4) - 1 / (252 * n**6)


def _zeta(s: float) -> float:
    """Riemann's ζ by Euler-Maclaurin summation."""
    n = 1000.0
    tail: float = n ** (1 - s) / (s - 1) + n**-s / 2 + s * n ** (-s - 1) / 12
    return fsum(k**-s for k in range(1, int(n))) + tail


@lru_cache(maxsize=256)
def _build(sequence: str | tuple[float, ...], exponent: float, span: int, bound: int | None) -> Gamma:
    if sequence == "lord":
        return Gamma(
            lambda t: 0.07720838 * np.log(np.maximum(t, 2)) / (t * np.exp(np.sqrt(np.log(t)))), smooth=True, bound=bound
        )
    if sequence == "power":
        first = 0.4374901658 if exponent == 1.6 else 1 / _zeta(exponent)
        return Gamma(lambda t: first / t**exponent, smooth=exponent <= 3, bound=bound)
    if sequence == "uniform":
        return Gamma(np.ones_like, smooth=True, bound=bound)
    if sequence == "flat":
        return Gamma(lambda t: (t <= span) / span, smooth=False, bound=bound, span=span)
    listed = np.array([*sequence, 0.0])
    if bound:
        listed = listed / listed[0]  # Keeps the rescaling finite however small the terms are.
    return Gamma(lambda t: listed[np.minimum(t, len(listed)).astype(int) - 1], smooth=False, bound=bound)


def gamma_of(params: Values) -> Gamma:
    sequence = params["gamma"]
    return _build(
        sequence if isinstance(sequence, str) else tuple(sequence),
        exponent=params["gamma_exponent"],
        span=params.get("gamma_span", 0),
        bound=params["bound"],
    )
