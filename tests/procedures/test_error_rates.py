"""A seeded simulation of exactly the error rate that each rule claims.

An estimate passes within three standard errors of α. With its defaults a rule stays far below α in a short run, so each
also meets a scenario that binds, and must fail there when it runs at twice its α.
"""

from dataclasses import replace
from functools import cache
from math import comb, sqrt

import numpy as np
import pytest

from processor.engine.core import Engine
from processor.engine.events import Configuration, Event, Look
from processor.inference.difference import Arm
from processor.inference.plan import Sequential
from processor.procedures.catalogue import CATALOGUE, resolve_settings
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import ErrorRate
from processor.study.simulated_stream import Scenario, SimulatedStream, place_of
from tests.support.effort import draws

ALPHA = 0.2  # Large, so that a few hundred runs have enough false discoveries to measure.
RUNS = draws(300)
ALL_NULL, MIXED = Scenario(tests=30, pi1=0), Scenario(tests=80, pi1=0.3)
# Defaults under which a short run would decide nothing.
SHORT_RUNS = {"burn_in": 20, "r": 5, "epsilon": 0.3}


class PlainWorld(SimulatedStream):
    def weight_of(self, place):
        return 1.0


class WeightedWorld(SimulatedStream):
    def weight_of(self, place):
        return (0.5, 1.0, 2.0)[place % 3]

    def design(self, place, rule):
        design = super().design(place, rule)
        design.labels = {"hint": str(self.real[place] or place % 4 == 0)}
        if "penalty_weight" in rule.fields:
            design.penalty_weight, design.prior_weight = self.weight_of(place), (0.8, 1.0)[place % 2]
        if "deadline" in rule.fields:
            design.deadline = place + 11
        return design


def excess(rate, world, decisions, params):
    """One run's contribution to a quantity whose mean is at most 0 if the claim holds."""
    tested = [each for each in decisions if each.outcome != "abstained"]
    found = np.array([each.outcome == "discovery" for each in tested], float)
    false = found * np.array([world.is_false(each) for each in tested], float)
    r, v = found.sum(), false.sum()
    fading = params.get("decay", 1.0) ** np.arange(len(tested))[::-1]
    match rate:
        case ErrorRate.FDR | ErrorRate.FCR:
            return v / max(r, 1) - ALPHA
        case ErrorRate.MFDR:
            return v - ALPHA * max(r, 1)
        case ErrorRate.SMOOTHED_MFDR:
            return v - ALPHA * (r + (params["w0"] / ALPHA if "w0" in params else 1 - ALPHA))
        case ErrorRate.FWER:
            return (v > 0) - ALPHA
        case ErrorRate.FDX:
            counted = np.cumsum(found) >= params.get("r", 5)
            return np.any(np.cumsum(false)[counted] >= params.get("epsilon", 0.3) * np.cumsum(found)[counted]) - ALPHA
        case ErrorRate.WEIGHTED_FDR:
            weights = fading * [world.weight_of(place_of(each)) for each in tested]
            return weights @ false / max(weights @ found, 1) - ALPHA
        case ErrorRate.SMOOTHED_DECAYING_FDR:
            return fading @ false / (fading @ found + params.get("eta", 1)) - ALPHA
        case ErrorRate.NONE:
            return v - ALPHA * world.real.count(False)


def holds(excesses):
    return np.mean(excesses) <= 3 * np.std(excesses) / sqrt(len(excesses))


@cache
def worlds_for(world_of, scenario, runs):
    """Every rule meets the same ones."""
    random = np.random.default_rng(2024)
    return [world_of(scenario, random) for _ in range(runs)]


def check(name, scenario, rates, given=None, runs=RUNS, world_of=WeightedWorld, cheat=1, slack=0.0):
    """For each rate whether it holds, and the mean number of discoveries.

    The rule runs at `cheat` times the α by which it is judged. Its rate must stay `slack` below that α.
    """
    given = {key: value for key, value in SHORT_RUNS.items() if key in resolve_settings(name).params} | (given or {})
    params, worlds = resolve_settings(name, ALPHA, given).params, worlds_for(world_of, scenario, runs)
    run_with = given | ({"w0": cheat * given["w0"]} if "w0" in given else {})
    results = [(world, world.decisions(Configuration(name, cheat * ALPHA, run_with))) for world in worlds]
    found = np.mean([sum(each.outcome == "discovery" for each in decisions) for _, decisions in results])
    return [holds([excess(rate, *result, params) + slack for result in results]) for rate in rates], found


@pytest.mark.parametrize("name", CATALOGUE)
def test_each_rule_controls_what_it_claims(name):
    rule = CATALOGUE[name]
    assert all(check(name, ALL_NULL, rule.controls)[0])
    controlled, found = check(name, replace(MIXED, overlap=1 if rule.overlap == "refused" else 5), rule.controls)
    assert all(controlled)
    assert found > 1


def test_the_estimators_can_fail():
    rates = [rate for rate in ErrorRate if rate is not ErrorRate.NONE]
    assert not any(check("uncorrected", ALL_NULL, rates)[0])


@pytest.mark.parametrize(
    ("name", "params"),
    [
        *(
            (name, {})
            for name in ("ledger", "saffron", "contextual-lord", "lond", "e-lond", "online-ebh", "online-bh", "toad")
        ),
        *(
            (name, {})
            for name in ("batch-prds", "lord-dependent", "fallback", "addis-spending", "closed-addis-spending")
        ),
        *((name, {}) for name in ("addis-graph", "addis-graph-uniform", "addis-graph-fdr")),
        ("lond", {"any_dependence": True, "bound": 80}),
        ("toad", {"any_dependence": True, "bound": 80}),
        ("toad", {"any_dependence": True, "gamma": "power"}),
    ],
)
def test_with_a_shared_control_arm(name, params):
    for scenario in (ALL_NULL, MIXED):
        assert check(name, replace(scenario, correlation=0.5), CATALOGUE[name].controls[:1], params)[0] == [True]


@pytest.mark.parametrize(
    ("name", "params", "rate"),
    [
        ("lord++", {"retest_after": 5, "gamma": "power"}, ErrorRate.MFDR),
        ("lord-ci", {"gamma": "power"}, ErrorRate.FCR),
        ("contextual-lord", {"gamma": "power", "max_share": 1}, ErrorRate.MFDR),
        ("weighted-lord", {"decay": 0.9, "w0": 0.1, "gamma": "power"}, ErrorRate.WEIGHTED_FDR),
        ("weighted-lord", {"decay": 0.9, "w0": 0.1, "gamma": "power", "abstain": True}, ErrorRate.WEIGHTED_FDR),
        ("cost-aware", {"effect_may_exceed": True}, ErrorRate.SMOOTHED_MFDR),
    ],
)
def test_options_that_spend_fast(name, params, rate):
    for scenario in (ALL_NULL, MIXED):
        assert check(name, scenario, [rate], params)[0] == [True]


class DiscreteWorld(PlainWorld):
    """Exact binomial tests with ten trials."""

    support = tuple(sum(comb(10, k) for k in range(least, 11)) / 1024 for least in range(11))

    def __init__(self, scenario, random):
        super().__init__(scenario, random)
        self.successes = random.binomial(10, np.where(self.real, 0.9, 0.5))

    def evidence(self, place, rule, samples=None):
        return Evidence(self.support[self.successes[place]], support=list(self.support))


class OracleWorld(PlainWorld):
    def evidence(self, place, rule, samples=None):
        z, pi1 = self.means[place] + self.noise[place], self.scenario.pi1
        null, real = (1 - pi1) * np.exp(-z * z / 2), pi1 * np.exp(-((z - 3) ** 2) / 4) / sqrt(2)
        return Evidence(local_fdr=float(null / (null + real)))


@pytest.mark.parametrize("name", ["rewarded-spending", "rewarded-lord"])
@pytest.mark.parametrize("cut", [0, 0.5])
def test_rewarded_rules_on_discrete_tests(name, cut):
    for scenario in (ALL_NULL, MIXED):
        assert all(
            check(name, scenario, CATALOGUE[name].controls, {"lambda": cut, "spread": 5}, world_of=DiscreteWorld)[0]
        )


class AllOrNothingWorld(PlainWorld):
    """Valid e-values that stake everything on a bar just above that of a rule at twice α."""

    def evidence(self, place, rule, samples=None):
        chance = 1.9 * ALPHA
        return Evidence(e_value=(self.p_values[place] <= chance) / chance)


class DoubtfulWorld(PlainWorld):
    """True local FDRs, of which most are above α."""

    def __init__(self, scenario, random):
        super().__init__(scenario, random)
        self.chances = random.uniform(ALPHA / 2, 0.5, scenario.tests)
        self.real = random.random(scenario.tests) > self.chances

    def evidence(self, place, rule, samples=None):
        return Evidence(local_fdr=float(self.chances[place]))


class EvenOddsWorld(PlainWorld):
    """At these odds, a bet of all its wealth on one sample is fair to `cost-aware`."""

    def design(self, place, rule):
        return Design(prior_null=0.5, effect_size=10.0, max_samples=1)


# A rule that may spend all its opening wealth at once, on nulls, errs about as often as α allows.
SPEND_AT_ONCE = {"gamma": [1], "w0": ALPHA, "max_share": 1, "share": 1}
NULLS = {"scenario": Scenario(tests=1, pi1=0), "runs": 600}
MORE_NULLS = {"scenario": Scenario(tests=8, pi1=0), "runs": 600}  # For the rules that refund most tests.
# Sure wins bring rewards, which then go to the nulls.
SURE_WINS = {"scenario": Scenario(tests=240, pi1=0.25, effect=7, effect_sd=0), "runs": 25}
WHERE_THAT_DOES_NOT_BIND = {
    **dict.fromkeys(("ledger", "ledger-top-up", "alpha-investing"), SURE_WINS),
    **dict.fromkeys(("decay-lord", "decay-saffron", "decay-addis"), SURE_WINS | {"given": {"gamma": [0.25] * 4}}),
    **dict.fromkeys(("e-lond", "online-ebh"), NULLS | {"world_of": AllOrNothingWorld}),
    "lord-discard": MORE_NULLS | {"given": {"w0": ALPHA / 2}},
    "cost-aware": {"scenario": Scenario(tests=4, pi1=0), "runs": 2000, "world_of": EvenOddsWorld},
    "sast": {"scenario": Scenario(tests=60), "runs": 25, "world_of": DoubtfulWorld},
    # These open with at most half of α, whatever their parameters, and so are held to that half.
    "lord-dependent": NULLS | {"given": {"w0": ALPHA / 2, "bound": 1}, "slack": ALPHA / 2},
    "contextual-lord": NULLS | {"given": {"w0": ALPHA / 2}, "slack": ALPHA / 2},
    "suplord": NULLS | {"given": {"r": 1, "epsilon": 0.999}, "slack": ALPHA / 2, "runs": 1500},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_where_the_limit_binds_a_rule_passes_and_at_twice_its_alpha_it_fails(name):
    params = resolve_settings(name).params
    refunds = params.get("lambda") or name == "monotone-ai"
    case = {"world_of": PlainWorld} | WHERE_THAT_DOES_NOT_BIND.get(name, MORE_NULLS if refunds else NULLS)
    case["given"] = {key: value for key, value in SPEND_AT_ONCE.items() if key in params} | case.get("given", {})
    rates = CATALOGUE[name].controls
    assert check(name, rates=rates, **case)[0] == [True] * len(rates)
    assert check(name, rates=rates, **case, cheat=2)[0] == [False] * len(rates)


def test_sast_with_true_local_fdrs():
    controlled, found = check("sast", MIXED, [ErrorRate.FDR], {"window": 20}, world_of=OracleWorld)
    assert controlled == [True]
    assert found > 15


def test_the_false_discovery_bound_rarely_fails():
    random, failures = np.random.default_rng(7), []
    for _ in range(draws(600)):
        world = SimulatedStream(replace(ALL_NULL, tests=150, overlap=5), random)
        decisions = world.decisions(Configuration("uncorrected", 0.03, {"fdp_epsilon": 0.2}))
        failures.append(any(each.discoveries > each.false_discovery_bound for each in decisions))
    assert 0 < np.mean(failures) <= 0.2


@pytest.mark.parametrize("true_difference", [0.0, 0.15])
def test_peeking_at_unequal_arms_keeps_the_level_and_the_coverage(true_difference):
    """The small arm is the noisy one, which leaves the test the least slack."""
    random, engine, misses, tests = np.random.default_rng(3), Engine(), 0, 400
    engine.handle(Event("s", None, Configuration("uncorrected", ALPHA)))
    for test in map(str, range(tests)):
        engine.handle(Event("s", test, Design(sequential=Sequential(0.2))))
        control, treatment = random.normal(0, 2, 4000), random.normal(true_difference, 1, 12_000)
        for count in range(100, 4001, 100):
            arms = (
                Arm(len(arm), float(arm.mean()), float(arm.var(ddof=1)))
                for arm in (control[:count], treatment[: 3 * count])
            )
            if records := engine.handle(Event("s", test, Look(*arms))):
                misses += not records[0].interval.low <= true_difference <= records[0].interval.high
                break
    assert 0 < misses / tests <= ALPHA
