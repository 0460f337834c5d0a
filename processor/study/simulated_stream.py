"""Simulated experiments whose truth is known, and a rule's decisions on them."""

from dataclasses import dataclass
from math import exp, sqrt
from typing import Any

import numpy as np

from processor.engine.core import Engine
from processor.engine.events import Configuration, Event
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.errors import FdrstreamError
from processor.history.schedule import interleave
from processor.inference.normal import upper_tail
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import Rule


@dataclass(frozen=True)
class Scenario:
    """One-sided z-tests. A share `pi1` have means N(effect, effect_sd²), and the rest N(null_mean, null_sd²).

    A test lasts about `overlap` starts. Tests in one block have this `correlation`, as if they shared a control arm.
    """

    tests: int = 1000
    pi1: float = 0.1
    effect: float = 3.0
    null_mean: float = 0.0
    overlap: int = 1
    correlation: float = 0.0
    effect_sd: float = 1.0
    null_sd: float = 0.0
    block: int = 10


class SimulatedStream:
    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self.scenario = scenario
        count = scenario.tests
        real = random.random(count) < scenario.pi1
        spread = random.standard_normal(count)
        if_real = scenario.effect + scenario.effect_sd * spread
        if_null = scenario.null_mean + scenario.null_sd * spread
        means = np.where(real, if_real, if_null)
        own = random.standard_normal(count)
        shared = random.standard_normal(count)[np.arange(count) // scenario.block]
        noise = sqrt(1 - scenario.correlation) * own + sqrt(scenario.correlation) * shared
        lasts = np.rint(scenario.overlap * random.lognormal(-0.125, 0.5, count)) * (scenario.overlap > 1)
        self.real: list[bool] = real.tolist()
        self.means: list[float] = means.tolist()
        self.noise: list[float] = noise.tolist()
        self.p_values = [upper_tail(z) for z in (means + noise).tolist()]
        self.order = list(interleave((np.arange(count) + lasts.astype(int)).tolist()))

    def design(self, place: int, rule: type[Rule]) -> Design:
        """A start that tells the rule the truth about dependence and power, as far as it takes such fields."""
        scenario = self.scenario
        design = Design()
        if scenario.correlation and "lag" in rule.fields:
            design.lag = place % scenario.block
        if rule.start_needs:
            first = place - place % scenario.block
            design.batch = str(first)
            design.batch_size = min(scenario.block, scenario.tests - first)
        if "effect_size" in rule.fields:
            design.effect_size = max(0.1, scenario.effect + 3 * scenario.effect_sd)
        return design

    def evidence(self, place: int, rule: type[Rule], samples: int | None = None) -> Evidence:
        if rule.takes_plans() and not samples:
            return Evidence(p_value=self.p_values[place])
        z = self.means[place] * sqrt(samples or 1) + self.noise[place]
        return evidence_from(z, rule, expected_z=self.scenario.effect)

    def decisions(self, configuration: Configuration) -> list[Decision]:
        """Each test's id is its place. A test that the rule has no room for is left out."""
        rule = rule_named(configuration.procedure or DEFAULT_PROCEDURE)
        handle = Engine().handle
        records = handle(Event(stream="study", experiment_id=None, body=configuration))
        decisions = []
        samples: dict[int, int | None] = {}
        for place, finishing in self.order:
            if finishing and place not in samples:
                continue
            body = self.evidence(place, rule, samples.pop(place)) if finishing else self.design(place, rule)
            records += handle(Event(stream="study", experiment_id=str(place), body=body))
            for record in records:
                if isinstance(record, Decision):
                    decisions.append(record)
                elif isinstance(record, LevelAssigned) and not record.retest_of:
                    samples[place] = record.sample_size
                elif isinstance(record, Notice) and record.code not in ("pending", "exhausted"):
                    raise FdrstreamError(f"{rule.name} cannot run this scenario: {record.message}")
            records.clear()
        return decisions

    def is_false(self, decision: Decision) -> bool:
        """For a discovery that comes with an interval, whether the interval misses."""
        place = place_of(decision)
        if decision.interval:
            return not decision.interval.low <= self.means[place] <= decision.interval.high
        return not self.real[place]


def evidence_from(z: float, rule: type[Rule], expected_z: float) -> Evidence:
    """The statistic that the rule needs. An e-value is the likelihood ratio of `expected_z` to 0."""
    statistics: dict[str, Any] = {
        "p_value": upper_tail(z),
        "e_value": exp(min(700.0, expected_z * z - expected_z**2 / 2)),
        "z": z,
        "effect": z,
        "standard_error": 1.0,
    }
    return Evidence(**{name: statistics[name] for name in rule.finish_needs[0]})


def place_of(decision: Decision) -> int:
    return int(decision.retest_of or decision.experiment_id)
