"""An experiment of the advised size, simulated through the engine, has the power that was asked for."""

import numpy as np
import pytest

from processor import sample_size
from processor.engine.core import Engine
from processor.engine.events import Configuration, Event, Look
from processor.engine.records import Decision
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.procedures.inputs import Design, Evidence
from tests.support.effort import draws

RUNS = draws(2500)
TOLERANCE = 1.5 / RUNS**0.5  # Three points, at the full number of runs.
SETTINGS = {
    "a rate": {"effect": 0.01, "baseline_rate": 0.1},
    "a rare rate, a small variant": {"effect": 0.002, "baseline_rate": 0.002, "traffic": {"control": 9, "v0": 1}},
    "a rare rate, a small control": {"effect": 0.002, "baseline_rate": 0.002, "traffic": {"control": 1, "v0": 19}},
    "a fall": {"effect": -0.01, "baseline_rate": 0.03, "traffic": {"control": 3, "v0": 1}, "power": 0.9},
    "a mean": {"effect": 0.5, "standard_deviation": 12, "goals": 1, "power": 0.6},
    "few users": {"effect": 1.0, "standard_deviation": 1, "goals": 1},
    "variants and metrics": {"effect": 0.01, "baseline_rate": 0.1, "variants": 3, "goals": 2, "guardrails": 1},
    "a guardrail": {"effect": -2, "standard_deviation": 30, "guardrails": 1},
}


def arm_at_each_look(random, counts, asked, effect):
    """The fields of one arm's row, on one metric."""
    added = np.diff(counts, prepend=0)
    if "baseline_rate" in asked:
        conversions = random.binomial(added, asked["baseline_rate"] + effect).cumsum().tolist()
        return [{"count": count, "conversions": each} for count, each in zip(counts, conversions, strict=True)]
    deviation = asked["standard_deviation"]
    means = effect + random.normal(0, deviation * added**0.5).cumsum() / counts
    freedom = np.array(counts) - 1
    variances = deviation**2 * random.chisquare(np.diff(freedom, prepend=0)).cumsum() / freedom
    columns = zip(counts, means.tolist(), variances.tolist(), strict=True)
    return [{"count": count, "mean": mean, "variance": variance} for count, mean, variance in columns]


def simulated_power(level, users, asked, looks):
    random, engine, wins = np.random.default_rng(1), Engine(), 0
    direction = "increase" if asked["effect"] > 0 else "decrease"
    variants = tuple(f"v{n}" for n in range(asked.get("variants", 1)))
    weights = asked.get("traffic") or dict.fromkeys(("control", *variants), 1)
    design = Design(
        goals={f"goal{n}": direction for n in range(asked.get("goals", 1))},
        guardrails={f"guard{n}": "decrease" for n in range(asked.get("guardrails", 0))},
        variants=variants,
        sequential=looks and Sequential(expected_count=users),
    )
    steps = looks or 1
    engine.handle(Event("s", None, Configuration("uncorrected", level)))
    for test in map(str, range(RUNS)):
        engine.handle(Event("s", test, design))
        tables = [[] for _ in range(steps)]
        for arm, weight in weights.items():
            counts = [users * weight * step // steps for step in range(1, steps + 1)]
            for metric in design.goals | design.guardrails:
                effect = asked["effect"] if (arm, metric) == ("v0", "goal0") else 0
                for table, fields in zip(tables, arm_at_each_look(random, counts, asked, effect), strict=True):
                    table.append(Result(arm, metric, **fields))
        for body in [*(Look(results=table) for table in tables[:-1]), Evidence(results=tables[-1])]:
            if decided := [each for each in engine.handle(Event("s", test, body)) if isinstance(each, Decision)]:
                wins += decided[0].winner == "v0"
                break
    return wins / RUNS


@pytest.mark.parametrize("looks", [None, 7])
@pytest.mark.parametrize("name", SETTINGS)
def test_the_power_is_reached(name, looks):
    asked, level = SETTINGS[name], 0.00134
    users = sample_size(level, looks=looks, **asked)
    assert simulated_power(level, users, asked, looks) == pytest.approx(asked.get("power", 0.8), abs=TOLERANCE)


def test_a_large_planned_test_needs_what_the_textbook_z_test_does():
    # 2·(3.0902 + 0.8416)²/0.01², for one side at 0.001 with 80% power.
    assert sample_size(0.001, 0.01, goals=1) == pytest.approx(309_189, rel=1e-4)
    assert sample_size(0.004, 0.01, goals=1, variants=4) == sample_size(0.001, 0.01, goals=1)


@pytest.mark.parametrize(
    ("asked", "phrase"),
    [
        ({"baseline_rate": 0.995}, "between 0 and 1"),
        ({"baseline_rate": 0.1, "standard_deviation": 1}, "not both"),
        ({"variants": ["blue"]}, "variants is how many"),
        ({"goals": 0}, "goals is how many"),
        ({"looks": True}, "looks is how many"),
        ({"traffic": {"a": 1, "b": 1}}, "control"),
        ({"traffic": {"control": 1, "b": 0}}, "weight"),
        ({"traffic": {"control": 1, "b": 1}, "variants": 2}, "each variant"),
        ({"guardrails": 1, "power": 0.97}, "out of reach"),
        ({"goals": 1, "two_sided": True}, "one-sided"),
        ({"goals": 1, "standard_deviation": 1e30}, "too small"),
    ],
)
def test_a_mistake_is_named(asked, phrase):
    with pytest.raises(ValueError, match=phrase):
        sample_size(0.001, 0.01, **asked)
