"""What a team would gain and pay by using the default rule in place of testing at 5%."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.procedures.inputs import Design
from processor.procedures.rule import DISCOVERY
from processor.study.usual import best_comparison, passes_usual_test, user_factor, usual_p_value


@dataclass
class Result:
    """One decision, beside what a usual test would have said."""

    decision: Decision
    usual_p_value: float | None
    variant: str | None
    effect: float | None

    @property
    def passes(self) -> bool:
        return passes_usual_test(self.decision)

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


def _result(decision: Decision) -> Result:
    best = best_comparison(decision)
    variant = best.variant if best else None
    return Result(decision=decision, usual_p_value=usual_p_value(decision), variant=variant, effect=decision.effect)


def assess(events: Sequence[Event]) -> dict[str, Findings]:
    """By stream. The events configure the rule."""
    engine = Engine()
    streams: defaultdict[str, Findings] = defaultdict(Findings)
    for event in events:
        for record in engine.handle(event):
            findings = streams[record.stream or ""]
            if isinstance(record, LevelAssigned):
                chances = 2  # A bare p-value is taken to be two-sided.
                if isinstance(event.body, Design) and event.body.goals:
                    chances = event.body.plan().chances
                    findings.has_plans = True
                findings.tests += 1
                if record.level:
                    findings.user_factors.append(user_factor(tail=record.level / chances))
            elif isinstance(record, Notice):
                findings.refused += record.code in ("invalid", "exhausted", "too-large", "conflict")
            else:
                findings.results.append(_result(record))
    return {name: findings for name, findings in streams.items() if findings.tests}


def together(streams: Sequence[Findings]) -> Findings:
    return Findings(
        tests=sum(each.tests for each in streams),
        refused=sum(each.refused for each in streams),
        has_plans=any(each.has_plans for each in streams),
        results=[result for each in streams for result in each.results],
        user_factors=[factor for each in streams for factor in each.user_factors],
    )
