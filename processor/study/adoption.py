"""What a team would gain and pay by using the default rule in place of testing at 5%."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Final

from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.inference.analysis import Comparison
from processor.inference.normal import upper_quantile
from processor.inference.plan import Plan
from processor.procedures.inputs import Design
from processor.procedures.rule import DISCOVERY

USUAL_LEVEL: Final = 0.05
POWER: Final = 0.8


@dataclass
class Result:
    """One decision, beside what a usual test would have said."""

    decision: Decision
    usual_p_value: float | None  # Two-sided for a plan, and otherwise as it was given.
    variant: str | None
    effect: float | None

    @property
    def passes(self) -> bool:
        return self.usual_p_value is not None and self.usual_p_value <= USUAL_LEVEL

    @property
    def stands(self) -> bool:
        return self.decision.outcome == DISCOVERY


@dataclass
class Findings:
    """For one stream, or for all together."""

    tests: int = 0
    refused: int = 0
    has_plans: bool = False
    results: list[Result] = field(default_factory=list)
    user_factors: list[float] = field(default_factory=list)  # For each test, in the order of their starts.

    @property
    def passed(self) -> list[Result]:
        return [each for each in self.results if each.passes]

    @property
    def standing(self) -> list[Result]:
        return [each for each in self.results if each.passes and each.stands]

    @property
    def fallen(self) -> list[Result]:
        return [each for each in self.results if each.passes and not each.stands]

    @property
    def gained(self) -> list[Result]:
        """A level can be above 5% after many discoveries."""
        return [each for each in self.results if each.stands and not each.passes]

    @property
    def typical_factor(self) -> float | None:
        return median(self.user_factors) if self.user_factors else None


def user_factor(tail: float) -> float:
    """The users that a z-test with this one-sided level needs, as a multiple of those at a two-sided 5%."""
    for_power = upper_quantile(1 - POWER)
    return ((upper_quantile(tail) + for_power) / (upper_quantile(USUAL_LEVEL / 2) + for_power)) ** 2


def _best_gain(comparisons: list[Comparison], plan: Plan) -> Comparison | None:
    """The strongest gain on a goal, among the variants that harm nothing else."""
    harms = [each for each in comparisons if each.harmful]
    free = [
        each
        for each in comparisons
        if each.metric in plan.goals and not any(harm.variant == each.variant and harm is not each for harm in harms)
    ]
    return min(free, key=lambda each: each.p_value, default=None)


def _result(decision: Decision, plan: Plan | None) -> Result:
    if plan is None:
        return Result(decision=decision, usual_p_value=decision.p_value, variant=None, effect=decision.effect)
    best = _best_gain(decision.comparisons or [], plan)
    if best is None:
        return Result(decision=decision, usual_p_value=None, variant=None, effect=None)
    return Result(decision=decision, usual_p_value=min(1.0, 2 * best.p_value), variant=best.variant, effect=best.effect)


def assess(events: Sequence[Event]) -> dict[str, Findings]:
    """By stream. The events configure the rule."""
    engine = Engine()
    streams: defaultdict[str, Findings] = defaultdict(Findings)
    plans: dict[tuple[str, str], Plan] = {}
    for event in events:
        for record in engine.handle(event):
            findings = streams[record.stream or ""]
            if isinstance(record, LevelAssigned):
                chances = 2  # A bare p-value is taken to be two-sided.
                if isinstance(event.body, Design) and event.body.goals:
                    plan = plans[record.stream, record.experiment_id] = event.body.plan()
                    chances = plan.chances
                    findings.has_plans = True
                findings.tests += 1
                if record.level:
                    findings.user_factors.append(user_factor(tail=record.level / chances))
            elif isinstance(record, Notice):
                findings.refused += record.code in ("invalid", "exhausted", "too-large", "conflict")
            else:
                findings.results.append(_result(record, plans.pop((record.stream, record.experiment_id), None)))
    return {name: findings for name, findings in streams.items() if findings.tests}


def together(streams: Sequence[Findings]) -> Findings:
    return Findings(
        tests=sum(each.tests for each in streams),
        refused=sum(each.refused for each in streams),
        has_plans=any(each.has_plans for each in streams),
        results=[result for each in streams for result in each.results],
        user_factors=[factor for each in streams for factor in each.user_factors],
    )
