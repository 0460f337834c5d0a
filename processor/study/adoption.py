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
from processor.impact.lift_totals import LiftTotal, add_up
from processor.impact.measurements import lifts_for_priors, measure_best
from processor.impact.prior import Lift, prior_of_tests
from processor.inference.pairs import pairs_of
from processor.inference.plan import Plan
from processor.outcomes.corrected import StandingDecisions
from processor.outcomes.experiment_state import ExperimentState, Unpublished
from processor.outcomes.explanation import Explanation
from processor.outcomes.readings import best_comparison, kind_of
from processor.outcomes.usual_test import USUAL_LEVEL, user_factor, usual_p_value
from processor.outcomes.wording import explain
from processor.procedures.inputs import Design
from processor.procedures.rule import DISCOVERY


@dataclass
class ComparedDecision:
    """One decision, beside what a usual test would have said."""

    decision: Decision
    plan: Plan | None
    lift: LiftTotal | None = None  # Of a win.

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


def _add_lifts(ended: Sequence[tuple[ComparedDecision, ExperimentState]]) -> None:
    """To each win, with a prior from all of the file's streams."""
    tests: defaultdict[str, list[list[Lift]]] = defaultdict(list)
    for _, state in ended:
        for metric, lifts in lifts_for_priors(state).items():
            tests[metric].append(lifts)
    priors = {metric: prior_of_tests(own) for metric, own in tests.items()}
    for compared, state in ended:
        if kind_of(state) == "win" and (best := measure_best(state)) and best.lift:
            prior = priors.get(best.comparison.metric)
            compared.lift = add_up([best.lift], prior.expectations([best.lift]) if prior else None)


def assess(events: Sequence[Event]) -> dict[str, Findings]:
    """By stream. The events configure the rule."""
    engine = Engine()
    streams: defaultdict[str, Findings] = defaultdict(Findings)
    standing = StandingDecisions()
    plans: dict[tuple[str, str], Plan] = {}
    watched: dict[tuple[str, str], ExperimentState] = {}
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
                if not isinstance(record, Decision):
                    name = (record.stream, record.experiment_id)
                    watched.setdefault(name, ExperimentState(*name)).take(record, published_at=0)
    ended = []
    for decision in standing:
        name = (decision.stream, decision.experiment_id)
        compared = ComparedDecision(decision, plan=plans.get(name))
        streams[decision.stream].results.append(compared)
        if compared.plan and (row := engine.row(*name)):
            pairs = pairs_of(compared.plan, row.latest_results) if row.latest_results else []
            known = Unpublished(compared.plan, pairs={(pair.variant, pair.metric): pair for pair in pairs})
            looks = watched[name].looks if name in watched else None
            ended.append((compared, ExperimentState(*name, decision=decision, looks=looks, unpublished=known)))
    _add_lifts(ended)
    return {name: findings for name, findings in streams.items() if findings.tests}


def together(streams: Sequence[Findings]) -> Findings:
    return Findings(
        tests=sum(each.tests for each in streams),
        refused=sum(each.refused for each in streams),
        has_plans=any(each.has_plans for each in streams),
        results=[result for each in streams for result in each.results],
        user_factors=[factor for each in streams for factor in each.user_factors],
    )
