"""Seeded simulations of tests with looks, judged by the engine."""

from math import sqrt
from statistics import NormalDist

import numpy as np
import pytest

from processor import sample_size
from processor.common.revisions import REVISION
from processor.engine.core import Engine
from processor.engine.events import Configuration, Event, Look
from processor.engine.records import Decision, Progress
from processor.inference import boundaries
from processor.inference.normal import upper_tail
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.procedures.inputs import Design, Evidence
from tests.support.effort import draws

pytestmark = pytest.mark.slow

LEVEL = 0.05  # High, so that few draws show an excess.


class Owner:
    """Runs tests one after another, each at the same level."""

    def __init__(self, level, sequential, guardrails=None, revision=REVISION):
        self.engine, self.tests, self.revision = Engine(), 0, revision
        self.design = Design(goals={"goal": "increase"}, guardrails=guardrails, sequential=sequential)
        self.engine.handle(Event("s", None, Configuration("uncorrected", level), revision=revision))

    def send(self, body):
        return self.engine.handle(Event("s", str(self.tests), body, revision=self.revision))

    def run(self, looks, follows_advice=False):
        """Whether it won, and the users in its smallest arm."""
        self.tests += 1
        self.send(self.design)
        for results in looks:
            records = self.send(Look(results=results))
            is_advised = follows_advice and any(isinstance(r, Progress) and r.advice != "continue" for r in records)
            if is_advised or any(isinstance(each, Decision) for each in records):
                break
        (decision,) = (each for each in [*records, *self.send(Evidence())] if isinstance(each, Decision))
        return decision.outcome == "discovery", min(each.count for each in results)


def conversions_at(users, rate, tests, random):
    return random.binomial(np.diff(users, prepend=0), rate, (tests, len(users))).cumsum(axis=1)


def rows(users, control, variant, weight=1):
    return [
        Result("control", count=round(weight * users), conversions=int(control)),
        Result("treatment", count=int(users), conversions=int(variant)),
    ]


def excess_of_a_a_tests(looks, rate=0.1, max_count=20_000, weight=1, flatters=False, last_at=1.0):
    """The share that pass, in standard errors above the level. `weight` is the control's users over the variant's."""
    tests, random = draws(9000, least=1500), np.random.default_rng(1)
    users = max_count * np.arange(1, looks + 1) // looks
    users[-1] *= last_at
    control = conversions_at(np.rint(weight * users).astype(int), rate, tests, random)
    variant = conversions_at(users, rate, tests, random)
    z = (variant / users - control / (weight * users)) / np.sqrt(rate * (1 - rate) * (1 + 1 / weight) / users)
    score = z * np.sqrt(np.minimum(users / max_count, 1))
    is_near = score > NormalDist().inv_cdf(1 - LEVEL) - 0.25  # Near even the bar that lacks the factor 2.
    is_sent = is_near & (score >= np.maximum.accumulate(score, axis=1)) if flatters else np.ones_like(is_near)
    is_sent[:, -1] = True
    owner, wins = Owner(LEVEL, Sequential(max_count=round(max_count * min(1, weight)))), 0
    for test in np.flatnonzero(is_near.any(axis=1)):  # The others cannot win, and would take most of the time.
        sent = np.flatnonzero(is_sent[test])
        won, _ = owner.run(rows(users[n], control[test, n], variant[test, n], weight) for n in sent)
        wins += won
    assert wins > 0.2 * LEVEL * tests
    return (wins / tests - LEVEL) / sqrt(LEVEL * (1 - LEVEL) / tests)


A_A_TESTS = {
    "1 look": {"looks": 1},
    "14 looks": {"looks": 14},
    "200 looks": {"looks": 200},
    "rare events": {"looks": 50, "rate": 0.0005, "max_count": 100_000},
    "a small variant": {"looks": 50, "rate": 0.01, "weight": 9},
    "a small control": {"looks": 50, "rate": 0.01, "weight": 1 / 9, "max_count": 45_000},
    "a late last look": {"looks": 50, "last_at": 3.0},
    "an owner who flatters": {"looks": 150, "flatters": True},
    "and ends a day late": {"looks": 50, "last_at": 1.07, "flatters": True},
}


@pytest.mark.parametrize("name", A_A_TESTS)
def test_a_a_tests_pass_no_more_often_than_their_level(name):
    assert excess_of_a_a_tests(**A_A_TESTS[name]) <= 2


@pytest.mark.parametrize("name", ["14 looks", "a small variant", "an owner who flatters"])
def test_that_check_fails_without_the_factor_2(name, monkeypatch):
    monkeypatch.setattr(boundaries, "p_value_of_score", upper_tail)
    assert excess_of_a_a_tests(**A_A_TESTS[name]) > 2


def test_hiding_looks_and_ending_far_past_max_count_is_outside_the_promise():
    assert excess_of_a_a_tests(looks=150, last_at=3.0, flatters=True) > 2


def share_that_ship_harm(sequential, revision=REVISION):
    """At full size, z is 8 on the goal and −4 on the guardrail. The advice is ignored."""
    tests, users = draws(6000, least=1000), 28_000 * np.arange(1, 15) // 14
    luck = np.random.default_rng(1).standard_normal((tests, 2, 14)).cumsum(axis=2) / np.sqrt(np.arange(1, 15))
    means = np.array([8, -4])[:, None] * sqrt(2 / 28_000) + luck * np.sqrt(2 / users)
    owner = Owner(0.00134, sequential, guardrails={"guard": "increase"}, revision=revision)

    def looks(test):
        for count, pair in zip(users.tolist(), means[test].T.tolist(), strict=True):
            yield [
                Result(arm, metric, count=count, mean=mean, variance=1.0)
                for metric, difference in zip(("goal", "guard"), pair, strict=True)
                for arm, mean in (("control", 0.0), ("treatment", difference))
            ]

    return sum(owner.run(looks(test))[0] for test in range(tests)) / tests


@pytest.mark.parametrize("size", ["max_count", "expected_count"])
def test_a_strong_goal_seldom_ships_a_harm_to_a_guardrail(size):
    assert share_that_ship_harm(Sequential(**{size: 28_000})) <= 0.05


def test_it_often_did_under_revision_2():
    assert share_that_ship_harm(Sequential(expected_count=28_000), revision=2) > 0.25


@pytest.mark.parametrize(("level", "looks", "weight"), [(0.00134, 14, 1), (0.025, 1, 1), (0.005, 30, 9)])
def test_sample_size_gives_the_power_and_the_users_that_it_states(level, looks, weight):
    tests, random = draws(3000, least=300), np.random.default_rng(1)
    traffic = {"control": weight, "treatment": 1}
    size = sample_size(level, 0.01, baseline_rate=0.1, looks=looks, traffic=traffic, stops_early=True)
    users = np.ceil(size * np.arange(1, looks + 1) / looks).astype(int)
    owner = Owner(level, Sequential(max_count=int(size)))
    for rate, expected in ((0.11, size.if_helps), (0.1, size.if_nothing), (0.09, size.if_harms)):
        paths = zip(
            conversions_at(weight * users, 0.1, tests, random), conversions_at(users, rate, tests, random), strict=True
        )
        won, used = np.array(
            [
                owner.run((rows(*each, weight) for each in zip(users, *path, strict=True)), follows_advice=True)
                for path in paths
            ]
        ).T
        assert used.mean() == pytest.approx(expected, abs=0.02 * size + 3 * used.std() / sqrt(tests))
        assert rate != 0.11 or won.mean() == pytest.approx(0.8, abs=0.02 + 3 * sqrt(0.16 / tests))
