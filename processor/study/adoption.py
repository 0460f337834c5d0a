"""What a team would gain and pay by using the default rule in place of testing at 5%."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median

from msgspec import structs

from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.inference.plan import Plan
from processor.outcomes.corrected import StandingDecisions
from processor.outcomes.experiment_state import ExperimentState, Unpublished
from processor.outcomes.explanation import Explanation
from processor.outcomes.readings import best_comparison
from processor.outcomes.usual_test import USUAL_LEVEL, user_factor, usual_p_value
from processor.outcomes.wording import explain
from processor.procedures.inputs import Design
from processor.procedures.rule import DISCOVERY


@dataclass
class ComparedDecision:
    """One decision, beside what a usual test would have said."""

    decision: Decision
    plan: Plan | None

    @cached_property
    def usual_p_value(self) -> float | None:
        return usual_p_value(self.decision)

    @property
    def variant(self) -> str | None:
        best = best_comparison(self.decision, self.plan)
        return best.variant if best else None

    @property
    def explanation(self) -> Explanation:
        past = structs.replace(self.decision, backfill=True)
        return explain(
            ExperimentState(past.stream, past.experiment_id, decision=past, unpublished=Unpublished(self.plan))
        )

    @property
    def is_significant(self) -> bool:
        return self.usual_p_value is not None and self.usual_p_value <= USUAL_LEVEL

    @property
    def is_discovery(self) -> bool:
        return self.decision.outcome == DISCOVERY


@dataclass
class Findings:
    """For one stream, or for all together."""

    tests: int = 0
    refused: int = 0
    has_plans: bool = False
    results: list[ComparedDecision] = field(default_factory=list)
    user_factors: list[float] = field(default_factory=list)  # For each test, in the order of their starts.

    @property
    def significant(self) -> list[ComparedDecision]:
        return [each for each in self.results if each.is_significant]

    @property
    def confirmed(self) -> list[ComparedDecision]:
        return [each for each in self.results if each.is_significant and each.is_discovery]

    @property
    def near_misses(self) -> list[ComparedDecision]:
        return [each for each in self.results if each.is_significant and not each.is_discovery]

    @property
    def gained(self) -> list[ComparedDecision]:
        """A level can be above 5% after many discoveries."""
        return [each for each in self.results if each.is_discovery and not each.is_significant]

    @property
    def harmful(self) -> list[ComparedDecision]:
        return [each for each in self.results if any(found.harmful for found in each.decision.comparisons or ())]

    @property
    def typical_factor(self) -> float | None:
        return median(self.user_factors) if self.user_factors else None


def assess(events: Sequence[Event]) -> dict[str, Findings]:
    """By stream. The events configure the rule."""
    engine = Engine()
    streams: defaultdict[str, Findings] = defaultdict(Findings)
    standing = StandingDecisions()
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
                findings.refused += record.is_refusal
            else:
                standing.take(record)
    for decision in standing:
        compared = ComparedDecision(decision, plan=plans.get((decision.stream, decision.experiment_id)))
        streams[decision.stream].results.append(compared)
    return {name: findings for name, findings in streams.items() if findings.tests}


def together(streams: Sequence[Findings]) -> Findings:
    return Findings(
        tests=sum(each.tests for each in streams),
        refused=sum(each.refused for each in streams),
        has_plans=any(each.has_plans for each in streams),
        results=[result for each in streams for result in each.results],
        user_factors=[factor for each in streams for factor in each.user_factors],
    )
