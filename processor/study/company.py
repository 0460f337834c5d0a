"""The demo's simulated company, which knows what each of its changes really does."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

import numpy as np
from msgspec import structs

from processor.common.times import DAY
from processor.engine.events import Configuration, Event, Look
from processor.engine.records import Decision
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import DISCOVERY
from processor.study.company_stream import CompanyStream, OwnedTest
from processor.study.trial import USUAL_USERS

# For each stream, the share of its changes that help. As many do harm, and the rest do nothing.
SHARES_THAT_HELP: Final = {"checkout": 0.1, "emails": 0.03, "onboarding": 0.15, "search": 0.06}
_TESTS: Final = 625


@dataclass
class Company:
    """`finished` has each experiment that brought a result, by stream and id."""

    events: list[Event] = field(default_factory=list)
    finished: dict[tuple[str, str], OwnedTest] = field(default_factory=dict)

    @property
    def tests(self) -> int:
        return sum(isinstance(event.body, Design) for event in self.events)

    @property
    def sends_looks(self) -> bool:
        return any(isinstance(event.body, Look) for event in self.events)

    @property
    def traffic(self) -> float:
        """The users that its tests took, over those that fixed sizes at 5% would have."""
        arms = [users for test in self.finished.values() for users in test.users.values()]
        return sum(arms) / (USUAL_USERS * len(arms))

    def shipped_at_five_percent(self, only_gains: bool) -> Counter[str]:
        """How many of the shipped changes help, do nothing, and harm."""
        choices = ((test.trial, test.trial.usual_choice(only_gains)) for test in self.finished.values())
        return Counter(trial.truth[variant] for trial, variant in choices if variant)

    def shipped_by(self, decisions: Iterable[Decision]) -> Counter[str]:
        shipped: Counter[str] = Counter()
        for decision in decisions:
            if decision.outcome == DISCOVERY and (decision.effect or 0) > 0:
                trial = self.finished[decision.stream, decision.retest_of or decision.experiment_id].trial
                shipped[trial.truth[decision.winner or trial.plan.variants[0]]] += 1
        return shipped


def simulate_company(configuration: Configuration | None, seed: int, leave_running: bool = False) -> Company:
    """With `leave_running`, tests that outlast the last start have not finished."""
    random = np.random.default_rng(seed)
    company = Company()
    for name, share in SHARES_THAT_HELP.items():
        stream = CompanyStream(name, share, tests=_TESTS, configuration=configuration or Configuration(), random=random)
        stream.run(leave_running)
        company.events += stream.events
        company.finished |= {(name, test.experiment_id): test for test in stream.tests if test.has_result}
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
    watched = Design(goals=goals, sequential=Sequential(max_count=40_000))
    harmful = [
        Result(variant="control", count=6000, conversions=600),
        Result(variant="treatment", count=6000, conversions=410),
    ]
    return [
        Event(stream="checkout", experiment_id="one-click", body=watched, time=now - 2 * DAY),
        Event(stream="checkout", experiment_id="one-click", body=Look(results=harmful), time=now),
        Event(stream="emails", experiment_id="forgotten-footer", body=Design(goals=goals), time=now - 300 * DAY),
        Event(stream="search", experiment_id="slow-redirect", body=even, time=now - 14 * DAY),
        Event(stream="search", experiment_id="slow-redirect", body=Evidence(results=lopsided), time=now),
        Event(stream="chekout", experiment_id="gift-wrap", body=Design(goals=goals), time=now),
        Event(stream="checkout", experiment_id="gift-card", body=Design(goals={"purchase": "up"}), time=now),
    ]
