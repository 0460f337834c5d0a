"""Empirical Bayes: the spread of true lifts that explains all measured ones, and what it expects of a winner.

The prior is a mixture on a grid, fitted by EM. A likelihood does not depend on when a test stopped or why it was
picked, so neither biases the posterior. docs/impact.md has the method and how well it does.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import log1p, log2
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FEWEST_TESTS: Final = 30
_CELLS_FOR_A_Z: Final = 5
_CELLS_FOR_A_DOUBLING: Final = 4
_CHANGES: Final = (-0.99, 99.0)  # From a hundredth to a hundredfold.
_LOG_ERRORS: Final = (1e-7, 5.0)
_GRID_STEP: Final = 0.12
_MOST_POINTS_ON_A_SIDE: Final = 60
_WIDTH_IN_STEPS: Final = 0.6
_ROUNDS: Final = 100
_REFITS: Final = 40
_FOLDS: Final = 16
_TESTS_SUPPOSED: Final = 1.0  # Spread over the grid, so that a lift unlike all others is believed.
_LIFTS_AT_ONCE: Final = 4096


class Lift(NamedTuple):
    """An effect over the control's mean, positive in the good direction."""

    measured: float
    standard_error: float
    good_sign: int = 1

    def as_log_ratio(self) -> tuple[float, float]:
        """With the same z. On the plain scale a control that is low by chance would make a winner look precise."""
        log_ratio = self.good_sign * log1p(_within(_CHANGES, self.good_sign * self.measured))
        error = self.standard_error * (log_ratio / self.measured if self.measured else 1.0)
        return log_ratio, _within(_LOG_ERRORS, error)


def _within(limits: tuple[float, float], value: float) -> float:
    return max(limits[0], min(value, limits[1]))


class LiftCell(NamedTuple):
    """Lifts that are nearly alike are fitted together, so a fit costs the same for any number of tests."""

    z_step: int
    error_step: int

    @classmethod
    def of(cls, lift: Lift) -> "LiftCell":
        log_ratio, error = lift.as_log_ratio()
        error_step = round(_CELLS_FOR_A_DOUBLING * log2(error))
        return cls(round(_CELLS_FOR_A_Z * log_ratio / 2 ** (error_step / _CELLS_FOR_A_DOUBLING)), error_step)

    @property
    def fold(self) -> int:
        """Neighbours differ."""
        return (self.z_step + 7 * self.error_step) % _FOLDS


class Expectations(NamedTuple):
    """A row for each lift. `shifts` has a column for each refit, with how far that moves the mean."""

    means: Floats
    variances: Floats
    shifts: Floats


@dataclass(frozen=True)
class Prior:
    """Of the log ratio: a normal distribution around each of `centres`, as wide as the grid's step, and a point at 0.

    Weights have a column for each fit. A lift is judged by its fold's, which leaves it out, or it would vouch for
    itself. The refits are to resampled tests, and show how unsure the prior is.
    """

    centres: Floats
    variances: Floats
    weights_by_fold: Floats
    weights_by_refit: Floats

    def expectations(self, lifts: Sequence[Lift]) -> Expectations:
        """For lifts that were among those fitted."""
        parts = [self._of(lifts[first : first + _LIFTS_AT_ONCE]) for first in range(0, len(lifts) or 1, _LIFTS_AT_ONCE)]
        return Expectations(*map(np.concatenate, zip(*parts, strict=True)))

    def expected(self, lift: Lift) -> float:
        return float(self.expectations([lift]).means[0])

    def _of(self, lifts: Sequence[Lift]) -> Expectations:
        table = np.array([(*each.as_log_ratio(), each.good_sign) for each in lifts]).reshape(-1, 3)
        measured, errors, signs = table.T[:, :, None]
        likelihoods = _likelihoods(measured, errors, self.centres, self.variances)
        # Given its centre, the ratio of the variant's mean to the control's is log-normal.
        trust = self.variances / (self.variances + errors**2)
        log_variances = trust * errors**2
        ratios = np.exp(signs * (self.centres + trust * (measured - self.centres)) + log_variances / 2)
        chances = likelihoods * self.weights_by_fold.T[[LiftCell.of(each).fold for each in lifts]]
        chances /= chances.sum(axis=1, keepdims=True)
        means = (chances * ratios).sum(axis=1, keepdims=True)
        refitted = (likelihoods * ratios) @ self.weights_by_refit / (likelihoods @ self.weights_by_refit)
        return Expectations(
            means=(signs * (means - 1))[:, 0],
            variances=(chances * (ratios**2 * np.expm1(log_variances) + (ratios - means) ** 2)).sum(axis=1),
            shifts=signs * (refitted - refitted.mean(axis=1, keepdims=True)),
        )


def _likelihoods(measured: Floats, errors: Floats, centres: Floats, variances: Floats) -> Floats:
    """For a column of tests and a row of centres. Each row is scaled so that its largest is 1."""
    spreads = variances + errors**2
    logs = -((measured - centres) ** 2 / spreads + np.log(spreads)) / 2
    likelihoods: Floats = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
    return likelihoods


def _grid(measured: Floats, errors: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Even near 0, in steps that the more precise tests can tell apart, and geometric far from it."""
    scale = float(np.quantile(errors, 0.25, weights=counts, method="inverted_cdf"))
    reach = float(np.arcsinh(np.abs(measured).max() / scale)) + _GRID_STEP
    step = max(_GRID_STEP, reach / _MOST_POINTS_ON_A_SIDE)
    places = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    widths = np.where(places == 0, 0.0, _WIDTH_IN_STEPS * step * scale * np.cosh(places))
    return scale * np.sinh(places), widths**2


def _fitted_weights(likelihoods: Floats, samples: Floats, is_zero: Floats) -> Floats:
    """EM, for each column of the cells' counts at once. Most changes do nothing, so it begins with half there."""
    weights: Floats = np.tile((1 / len(is_zero) + is_zero)[:, None] / 2, (1, samples.shape[1]))
    for _ in range(_ROUNDS):
        tests = weights * (likelihoods.T @ (samples / (likelihoods @ weights))) + _TESTS_SUPPOSED / len(is_zero)
        weights = tests / tests.sum(axis=0)
    return weights


def fit_prior(cells: Mapping[LiftCell, int]) -> Prior:
    """The same cells give the same prior, in any order."""
    table = sorted((*cell, cell.fold, count) for cell, count in cells.items())
    z_steps, error_steps, folds, counts = np.array(table, dtype=float).T[:, :, None]
    errors = 2 ** (error_steps / _CELLS_FOR_A_DOUBLING)
    measured = errors * z_steps / _CELLS_FOR_A_Z
    centres, variances = _grid(measured, errors, counts)
    likelihoods = _likelihoods(measured, errors, centres, variances)
    with_one_left_out = counts - (folds == np.arange(_FOLDS))
    resampled = np.random.default_rng(0).gamma(counts, size=(len(counts), _REFITS))  # Rubin's Bayesian bootstrap.
    return Prior(
        centres=centres,
        variances=variances,
        weights_by_fold=_fitted_weights(likelihoods, with_one_left_out, is_zero=centres == 0),
        weights_by_refit=_fitted_weights(likelihoods, resampled, is_zero=centres == 0),
    )


def prior_of_tests(tests: Iterable[Sequence[Lift]]) -> Prior | None:
    """Each test's lifts on one metric. None if the tests are too few."""
    telling = [lifts for lifts in tests if lifts]
    if len(telling) < FEWEST_TESTS:
        return None
    return fit_prior(Counter(LiftCell.of(lift) for lifts in telling for lift in lifts))
