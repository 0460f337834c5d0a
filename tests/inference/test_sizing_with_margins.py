"""A test that is sized for a margin or a covariate, simulated through the engine, has the power that was asked for."""

import numpy as np
import pytest

from processor import sample_size
from processor.engine.core import Engine
from processor.engine.events import Configuration, Event, Look
from processor.engine.records import Decision, Progress
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.procedures.inputs import Design, Evidence
from tests.support.effort import draws

RUNS = draws(2500)
TOLERANCE = 1.5 / RUNS**0.5  # Three points, at the full number of runs.
LEVEL = 0.00134
REFUNDS = {"margin": 0.003, "direction": "decrease", "baseline_rate": 0.01}
LATENCY = {"margin": 3, "direction": "decrease", "standard_deviation": 120}
SETTINGS = {
    "do no harm to a rate": {"margin": 0.005, "direction": "increase", "baseline_rate": 0.1},
    "to a rare one, 90/10": {**REFUNDS, "margin": 0.002, "baseline_rate": 0.001, "traffic": {"control": 9, "v0": 1}},
    "to a mean that gets a little worse": {**LATENCY, "effect": 1, "power": 0.9},
    "a guardrail's margin": {"effect": 0.01, "baseline_rate": 0.1, "guardrail_margins": [REFUNDS]},
    "two margins, a plain guardrail, two variants": {
        "effect": 0.01,
        "baseline_rate": 0.1,
        "guardrail_margins": [REFUNDS, LATENCY],
        "guardrails": 3,
        "variants": 2,
    },
    "a covariate": {"effect": 0.5, "standard_deviation": 12, "correlation": 0.7},
    "do no harm, with covariates": {
        **LATENCY,
        "correlation": -0.5,
        "guardrail_margins": [LATENCY | {"correlation": 0.6}],
    },
}
WAYS = {"fixed": {}, "open-ended": {"looks": 7}, "stops early": {"looks": 7, "stops_early": True}}


def arm_at_each_look(random, counts, metric, effect):
    added = np.diff(counts, prepend=0)
    if "baseline_rate" in metric:
        columns = {"conversions": random.binomial(added, metric["baseline_rate"] + effect)}
    else:
        # Each look's new users, by their means and their sums of squares about those (Bartlett's decomposition).
        rho, deviation = metric.get("correlation", 0), metric["standard_deviation"]
        rest = (1 - rho**2) ** 0.5
        x, noise = random.normal(0, added**-0.5, (2, len(added)))
        y = effect + deviation * (rho * x + rest * noise)
        root_xx = random.chisquare(added - 1) ** 0.5
        along = deviation * (rho * root_xx + rest * random.normal(size=len(added)))
        yy = along**2 + (deviation * rest) ** 2 * random.chisquare(added - 2)
        columns = {"sum": added * y, "sum_squares": yy + added * y * y}
        if rho:
            columns["covariate_sum"], columns["covariate_sum_squares"] = added * x, root_xx**2 + added * x * x
            columns["sum_products"] = root_xx * along + added * x * y
    totals = {"count": counts} | {name: column.cumsum().tolist() for name, column in columns.items()}
    return [dict(zip(totals, values, strict=True)) for values in zip(*totals.values(), strict=True)]


def simulated(asked, users, looks=1, stops_early=False, runs=RUNS):
    """The power, and the mean users in the smallest arm. With `stops_early`, the advice is followed."""
    metrics = {"goal": asked} | {f"guard{n}": each for n, each in enumerate(asked.get("guardrail_margins", ()))}
    if asked.get("guardrails", 0) >= len(metrics):
        metrics["plain"] = {"standard_deviation": 1}
    directions = {name: each.get("direction", "increase") for name, each in metrics.items()}
    variants = tuple(f"v{n}" for n in range(asked.get("variants", 1)))
    weights = asked.get("traffic") or dict.fromkeys(("control", *variants), 1)
    design = Design(
        goals={"goal": directions.pop("goal")},
        guardrails=directions,
        variants=variants,
        margins={name: each["margin"] for name, each in metrics.items() if "margin" in each},
        sequential=Sequential(**{"max_count" if stops_early else "expected_count": users}) if looks > 1 else None,
    )
    random, engine, ends = np.random.default_rng(1), Engine(), []
    engine.handle(Event("s", None, Configuration("uncorrected", LEVEL)))
    for test in map(str, range(runs)):
        engine.handle(Event("s", test, design))
        tables = [[] for _ in range(looks)]
        for arm, weight in weights.items():
            counts = [users * weight * step // looks for step in range(1, looks + 1)]
            for name, metric in metrics.items():
                effect = asked.get("effect", 0) if (arm, name) == ("v0", "goal") else 0
                for table, fields in zip(tables, arm_at_each_look(random, counts, metric, effect), strict=True):
                    table.append(Result(arm, name, **fields))
        for step, table in enumerate(tables, 1):
            records = engine.handle(Event("s", test, Look(results=table) if step < looks else Evidence(results=table)))
            decided = [each for each in records if isinstance(each, Decision)]
            if decided or (stops_early and any(isinstance(r, Progress) and r.advice != "continue" for r in records)):
                ends.append((bool(decided) and decided[0].winner == "v0", users * step / looks))
                break
    return np.mean(ends, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", SETTINGS)
def test_the_power_is_reached(name, way):
    asked = SETTINGS[name]
    size = sample_size(LEVEL, **asked, **WAYS[way])
    power, users = simulated(asked, int(size), **WAYS[way])
    assert power == pytest.approx(asked.get("power", 0.8), abs=TOLERANCE)
    if way == "stops early" and name in ("do no harm to a rate", "a guardrail's margin"):
        assert users == pytest.approx(size.if_helps if "effect" in asked else size.if_nothing, rel=TOLERANCE)


def test_large_tests_need_what_the_textbooks_say():
    # 2·(3.0902 + 0.8416)²/0.01², for one side at 0.001 with 80% power. A covariate leaves 1 − ρ² of that.
    assert sample_size(0.001, margin=0.01, direction="decrease") == pytest.approx(309_189, rel=1e-4)
    assert sample_size(0.001, 0.01, correlation=0.6) == pytest.approx(0.64 * 309_189, rel=1e-4)
    # Two hurdles alike must each pass with chance √0.8: 2·(3.0902 + 1.2504)²/0.01².
    alike = {"margin": 0.01, "direction": "increase", "standard_deviation": 1}
    assert sample_size(0.001, 0.01, guardrail_margins=[alike]) == pytest.approx(376_820, rel=1e-4)


@pytest.mark.parametrize(
    ("asked", "phrase"),
    [
        ({}, "effect must be finite and not 0"),
        ({"margin": 0.01}, "good direction"),
        ({"margin": 0.01, "direction": "up"}, "increase or decrease"),
        ({**LATENCY, "margin": 0}, "above 0"),
        ({**REFUNDS, "margin": 1}, "below 1"),
        ({**LATENCY, "effect": 3}, "within the margin"),
        ({**LATENCY, "goals": 2}, "one goal"),
        ({"effect": 1, "direction": "decrease"}, "good direction"),
        ({"effect": 1, "correlation": 1}, "between -1 and 1"),
        ({"effect": 1, "guardrail_margins": [0.01]}, "must be a mapping"),
        ({"effect": 1, "guardrail_margins": [REFUNDS | {"effect": 1}]}, "no other keys"),
        (
            {"effect": 1, "guardrail_margins": [LATENCY, {"margin": 1, "direction": "increase"}]},
            r"\[1\] needs baseline_rate",
        ),
        ({"effect": 1, "guardrail_margins": [LATENCY], "guardrails": 0}, "guardrails is how many"),
    ],
)
def test_a_mistake_is_named(asked, phrase):
    with pytest.raises(ValueError, match=phrase):
        sample_size(0.001, **asked)
