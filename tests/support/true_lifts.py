"""Simulated programmes whose true lifts are known. Each test has two arms of conversions, and a size of its own."""

from typing import NamedTuple

import numpy as np

from processor.impact.lift_totals import add_up
from processor.impact.prior import Lift, prior_of_tests
from processor.inference.boundaries import futile_z, harmful_z, winning_z
from processor.inference.normal import upper_quantile

BASELINE = 0.1
LEVEL = 0.003
LOOKS = 10
EFFECTS = {
    "two values": lambda random, size: 0.1 * (random.random(size) < 0.1),
    "normal": lambda random, size: random.normal(0, 0.04, size),
    "heavy tails": lambda random, size: np.clip(0.025 * random.standard_t(3, size) - 0.005, -0.9, 2),
}


class Programme(NamedTuple):
    """`users` and the two arms' conversions are those at each test's end."""

    truth: np.ndarray
    users: np.ndarray
    control: np.ndarray
    variant: np.ndarray
    won: np.ndarray

    def lifts(self):
        errors = standard_errors(self.users, self.control, self.variant) * self.users / self.control
        return list(map(Lift, (self.variant / self.control - 1).tolist(), errors.tolist()))


def standard_errors(users, control, variant):
    return np.sqrt(sum(each / users * (1 - each / users) for each in (control, variant)) / users)


def conversions_at_looks(random, rates, users_in_a_look):
    return random.binomial(users_in_a_look[:, None], rates[:, None], (len(rates), LOOKS)).cumsum(axis=1)


def draw_programme(random, effects, tests, stops_early):
    """Arms have 5,000 to 80,000 users. An owner stops at the first advice to."""
    truth = EFFECTS[effects](random, tests)
    in_a_look = np.round(500 * 16 ** random.random(tests)).astype(int)
    users = in_a_look[:, None] * np.arange(1, LOOKS + 1)
    control = conversions_at_looks(random, np.full(tests, BASELINE), in_a_look)
    variant = conversions_at_looks(random, BASELINE * (1 + truth), in_a_look)
    z = (variant - control) / users / standard_errors(users, control, variant)
    if stops_early:
        progress = np.arange(1, LOOKS + 1) / LOOKS
        wins = z >= [winning_z(each, LEVEL, has_max_count=True) for each in progress]
        fails = z <= [max(futile_z(each, LEVEL, has_max_count=True), harmful_z(each, metrics=1)) for each in progress]
    else:
        wins = (z >= upper_quantile(LEVEL)) & (np.arange(LOOKS) == LOOKS - 1)
        fails = False
    end = np.arange(tests), (wins | fails | (np.arange(LOOKS) == LOOKS - 1)).argmax(axis=1)
    return Programme(truth=truth, users=users[end], control=control[end], variant=variant[end], won=wins[end])


class Accuracy(NamedTuple):
    """A bias compares the sums over all runs. `typical_error` is the median size of one run's relative error."""

    wins: float
    measured_bias: float
    expected_bias: float
    typical_error: float
    coverage: float


def accuracy(effects, tests, stops_early, runs, seed=1):
    """Over the runs that had a win."""
    random = np.random.default_rng(seed)
    found = []
    for _ in range(runs):
        programme = draw_programme(random, effects, tests, stops_early)
        lifts = programme.lifts()
        if winners := [lift for lift, won in zip(lifts, programme.won, strict=True) if won]:
            total = add_up(winners, prior_of_tests([each] for each in lifts).expectations(winners))
            found.append((len(winners), programme.truth[programme.won].sum(), *total))
    return accuracy_of(found)


def accuracy_of(found):
    """For each run: its wins, their true total, and the fields of their `LiftTotal`."""
    wins, truth, measured, expected, low, high = np.array(found).T
    return Accuracy(
        wins=wins.mean(),
        measured_bias=measured.sum() / truth.sum() - 1,
        expected_bias=expected.sum() / truth.sum() - 1,
        typical_error=np.median(np.abs(expected - truth) / np.maximum(np.abs(truth), 1e-9)),
        coverage=np.mean((low <= truth) & (truth <= high)),
    )
