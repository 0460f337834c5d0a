"""Simulated experiments whose truth is known, and a rule's decisions on them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from math import exp, sqrt
from typing import Any, Final

import numpy as np

from processor.common.errors import FdrstreamError
from processor.engine.core import Engine
from processor.engine.events import Configuration, Event
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.history.order.interleave import interleave
from processor.inference.normal import upper_tail
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import Rule

_STREAM: Final = "study"
_NEAR_MISS: Final = 0.05


@dataclass(frozen=True)
class Scenario:
    """One-sided z-tests. A share `pi1` have means N(effect, effect_sd²), and the rest N(null_mean, null_sd²).

    A test lasts about `overlap` starts. Tests in one block have this `correlation`, as if they shared a control arm.
    With `patience`, owners hold a near miss back for up to that share of `overlap`, until its level suits them.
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
    patience: float = 0.0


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

    def decisions(self, configuration: Configuration, lag: int = 0, wait: int = 0) -> list[Decision]:
        """Each test's id is its place. A test that the rule has no room for is left out.

        Each start declares `lag`, and a deadline `wait` tests later.
        """
        rule = rule_named(configuration.procedure or DEFAULT_PROCEDURE)
        engine = Engine()
        records = engine.handle(Event(stream=_STREAM, experiment_id=None, body=configuration))
        decisions = []
        starts: dict[int, LevelAssigned] = {}
        for place, finishing in self._as_owners_end_them(engine, starts) if self.scenario.patience else self.order:
            body: Design | Evidence
            if not finishing:
                body = self.design(place, rule)
                body.lag = min(lag, place) or body.lag
                body.deadline = place + 1 + wait if wait else body.deadline
            elif place in starts:
                body = self.evidence(place, rule, starts.pop(place).sample_size)
            else:
                continue
            records += engine.handle(Event(stream=_STREAM, experiment_id=str(place), body=body))
            for record in records:
                if isinstance(record, Decision):
                    decisions.append(record)
                elif isinstance(record, LevelAssigned) and not record.retest_of:
                    starts[place] = record
                elif isinstance(record, Notice) and record.code not in ("pending", "exhausted"):
                    raise FdrstreamError(f"{rule.name} cannot run this scenario: {record.message}")
            records.clear()
        return decisions

    def _as_owners_end_them(self, engine: Engine, starts: dict[int, LevelAssigned]) -> Iterator[tuple[int, bool]]:
        """An owner sees the top-up of the moment, and ends a near miss as soon as that is enough."""
        longest_wait = self.scenario.patience * self.scenario.overlap
        held: list[tuple[float, int]] = []  # A heap, by the top-up that each needs.
        given_up_at: deque[tuple[float, int]] = deque()
        started = 0
        for place, finishing in self.order:
            started += not finishing
            level = starts[place].level if finishing and place in starts else None
            if level is not None and level + engine.next_top_up(_STREAM) < self.p_values[place] <= _NEAR_MISS:
                heappush(held, (self.p_values[place] - level, place))
                given_up_at.append((started + longest_wait, place))
            else:
                yield place, finishing
            while given_up_at and given_up_at[0][0] <= started:
                yield given_up_at.popleft()[1], True
            while held and held[0][0] <= engine.next_top_up(_STREAM):
                yield heappop(held)[1], True
        yield from ((place, True) for _, place in given_up_at)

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
