"""The demo's simulated company, which knows what each of its changes really does."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import accumulate
from typing import Final

import numpy as np
from msgspec import structs

from processor.engine.events import Abandonment, Body, Configuration, Event
from processor.engine.records import Decision
from processor.inference.results import Result
from processor.procedures.catalogue import resolve_settings, rule_named
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import DISCOVERY, Rule, discards
from processor.study.simulated_stream import Scenario, SimulatedStream, evidence_from
from processor.study.trial import Trial
from processor.times import DAY, epoch_milliseconds

# For each stream, the share of its changes that help. As many do harm, and the rest do nothing.
SHARES_THAT_HELP: Final = {"checkout": 0.1, "emails": 0.03, "onboarding": 0.15, "search": 0.06}
_IDEAS: Final = ("button", "layout", "copy", "ranking", "price", "timing", "image")
_TESTS: Final = 4000
_IN_FLIGHT: Final = 320
_ABANDONED_SHARE: Final = 0.01
_FIRST_DAY: Final = epoch_milliseconds(datetime(2025, 1, 1, tzinfo=UTC))
_BETWEEN_STARTS: Final = 2 * 3_600_000


@dataclass
class Company:
    """`finished` has each experiment that brought a result, by stream and id."""

    events: list[Event] = field(default_factory=list)
    finished: dict[tuple[str, str], Trial] = field(default_factory=dict)

    @property
    def most_in_flight(self) -> int:
        tests = (event for event in self.events if event.experiment_id)
        return max(accumulate(1 if isinstance(event.body, Design) else -1 for event in tests))

    def shipped_at_five_percent(self, only_gains: bool) -> Counter[str]:
        """How many of the shipped changes help, do nothing, and harm."""
        choices = ((trial, trial.usual_choice(only_gains)) for trial in self.finished.values())
        return Counter(trial.truth[variant] for trial, variant in choices if variant)

    def shipped_by(self, decisions: Iterable[Decision]) -> Counter[str]:
        shipped: Counter[str] = Counter()
        for decision in decisions:
            if decision.outcome == DISCOVERY and (decision.effect or 0) > 0:
                trial = self.finished[decision.stream, decision.retest_of or decision.experiment_id]
                shipped[trial.truth[decision.winner or trial.plan.variants[0]]] += 1
        return shipped


def simulate_company(configuration: Configuration | None, seed: int, leave_running: bool = False) -> Company:
    """With `leave_running`, tests that outlast the last start have not finished."""
    given = configuration or Configuration()
    settings = resolve_settings(given.procedure, given.alpha, given.params)
    rule = rule_named(settings.procedure)
    simple = discards(settings.params) or not rule.takes_plans()
    random = np.random.default_rng(seed)
    company = Company()
    for stream, share in SHARES_THAT_HELP.items():
        trials = [Trial(share, simple, random) for _ in range(_TESTS)]
        for event, trial in _events(stream, trials, rule, random=random, leave_running=leave_running):
            company.events.append(event)
            if isinstance(event.body, Evidence):
                company.finished[stream, event.experiment_id or ""] = trial
    company.events.sort(key=lambda event: event.time or 0)
    if configuration:
        company.events[:0] = [
            Event(stream=stream, experiment_id=None, body=configuration) for stream in SHARES_THAT_HELP
        ]
    return company


def as_of(company: Company, now: int) -> list[Event]:
    """Its events, moved so that the last is now."""
    shift = now - max(event.time or 0 for event in company.events)
    return [structs.replace(event, time=event.time and event.time + shift) for event in company.events]


def mishaps(now: int) -> list[Event]:
    """What goes wrong in any company, for the pages to point out. The default rule takes these."""
    goals = {"purchase": "increase"}
    even = Design(goals=goals, traffic={"control": 1, "treatment": 1})
    lopsided = [
        Result(variant="control", count=20_000, conversions=2000),
        Result(variant="treatment", count=18_700, conversions=1990),
    ]
    return [
        Event(stream="emails", experiment_id="forgotten-footer", body=Design(goals=goals), time=now - 300 * DAY),
        Event(stream="search", experiment_id="slow-redirect", body=even, time=now - 14 * DAY),
        Event(stream="search", experiment_id="slow-redirect", body=Evidence(results=lopsided), time=now),
        Event(stream="chekout", experiment_id="gift-wrap", body=Design(goals=goals), time=now),
        Event(stream="checkout", experiment_id="gift-card", body=Design(goals={"purchase": "up"}), time=now),
    ]


def _events(
    stream: str, trials: list[Trial], rule: type[Rule], random: np.random.Generator, leave_running: bool
) -> Iterator[tuple[Event, Trial]]:
    overlap = 1 if rule.overlap == "refused" else _IN_FLIGHT
    simulated = SimulatedStream(Scenario(tests=len(trials), overlap=overlap), random)
    time = _FIRST_DAY
    for place, finishing in simulated.order:
        idea = _IDEAS[place % len(_IDEAS)]
        trial = trials[place]
        body: Body
        if not finishing:
            time = _FIRST_DAY + place * _BETWEEN_STARTS
            body = _start(simulated.design(place, rule), trial, rule, idea=idea)
        elif random.random() < _ABANDONED_SHARE:
            body = Abandonment("sample ratio mismatch")
        else:
            body = _finish(trial, rule, simulated.scenario)
        yield Event(stream=stream, experiment_id=f"{idea}-{place + 1}", body=body, time=time), trial
        if leave_running and place == len(trials) - 1:
            return


def _start(design: Design, trial: Trial, rule: type[Rule], idea: str) -> Design:
    design.labels = {"idea": idea}
    if rule.takes_plans():
        design.goals = dict(trial.plan.goals)
        design.variants = trial.plan.variants
        design.guardrails = dict(trial.plan.guardrails) or None
    return design


def _finish(trial: Trial, rule: type[Rule], scenario: Scenario) -> Evidence:
    if rule.takes_plans():
        return Evidence(results=trial.results)
    (difference,) = trial.differences.values()
    evidence = evidence_from(difference.z, rule, expected_z=scenario.effect)
    if evidence.effect is None:
        evidence.effect = difference.effect
    return evidence
