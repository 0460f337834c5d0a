"""One of the simulated company's streams. Where its rule takes looks, the owners send them and follow the advice."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import ceil
from typing import Final, NamedTuple

import numpy as np

from processor.common.times import epoch_milliseconds
from processor.engine.core import Engine
from processor.engine.events import Abandonment, Body, Configuration, Event, Look
from processor.engine.records import LevelAssigned, Progress
from processor.inference.advice import CONTINUE, FUTILE, HARMFUL
from processor.inference.plan import Sequential
from processor.procedures.catalogue import resolve_settings, rule_named
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import discards
from processor.study.simulated_stream import Scenario, SimulatedStream, evidence_from
from processor.study.trial import USUAL_USERS, Trial

_IDEAS: Final = ("button", "layout", "copy", "ranking", "price", "timing", "image")
_IN_FLIGHT: Final = 100  # If none stops early.
_LOOKS: Final = 10
_ABANDONED_SHARE: Final = 0.01
_FIRST_DAY: Final = epoch_milliseconds(datetime(2025, 1, 1, tzinfo=UTC))
_BETWEEN_STARTS: Final = 6 * 3_600_000
_FIRST_GUESS_OF_A_LEVEL: Final = 0.001
_LEAST_LEVEL_SIZED_FOR: Final = 1e-6


@dataclass
class OwnedTest:
    """`users` is by arm. `looks_at` has the users in each arm at each look."""

    experiment_id: str
    trial: Trial
    looks_at: list[int] = field(default_factory=list)
    users: dict[str, int] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)
    has_ended: bool = False
    has_result: bool = False


class _Moment(NamedTuple):
    """Look 0 is the start. `turn` orders those of one time."""

    time: int
    turn: int
    look: int
    place: int


class CompanyStream:
    """An engine of its own tells the owners what the service will answer."""

    def __init__(
        self, name: str, share_that_help: float, tests: int, configuration: Configuration, random: np.random.Generator
    ) -> None:
        settings = resolve_settings(configuration.procedure, configuration.alpha, configuration.params)
        self._name = name
        self._random = random
        self._rule = rule = rule_named(settings.procedure)
        simple = discards(settings.params) or not rule.takes_plans()
        self._sends_looks = not simple and "sequential" in rule.fields
        self._simulated = SimulatedStream(
            Scenario(tests=tests, overlap=1 if rule.overlap == "refused" else _IN_FLIGHT), random
        )
        self._latest_level = _FIRST_GUESS_OF_A_LEVEL
        self._engine = Engine()
        self._engine.handle(Event(stream=name, experiment_id=None, body=configuration))
        self.events: list[Event] = []
        self.tests = [
            OwnedTest(f"{_idea(place)}-{place + 1}", Trial(share_that_help, simple, random)) for place in range(tests)
        ]

    def run(self, leave_running: bool) -> None:
        """With `leave_running`, it stops at the last start."""
        for time, _, look, place in sorted(self._moments()):
            test = self.tests[place]
            if not look:
                self._send(test, self._design(test, place), time=time)
                if leave_running and test is self.tests[-1]:
                    return
            elif look == 1 and self._random.random() < _ABANDONED_SHARE:
                self._send(test, Abandonment("sample ratio mismatch"), time=time)
                test.has_ended = True
            elif not test.has_ended:
                self._bring_results(test, users=test.looks_at[look - 1], time=time)

    def _moments(self) -> Iterator[_Moment]:
        looks = _LOOKS if self._sends_looks else 1
        now = _FIRST_DAY
        for turn, (place, is_finish) in enumerate(self._simulated.order):
            start = _FIRST_DAY + place * _BETWEEN_STARTS
            are_all_started = now >= _FIRST_DAY + (len(self.tests) - 1) * _BETWEEN_STARTS
            now = now + _BETWEEN_STARTS if are_all_started and is_finish else max(now, start)
            for look in range(1, looks + 1) if is_finish else (0,):
                yield _Moment(time=start + (now - start) * look // looks, turn=turn, look=look, place=place)

    def _send(self, test: OwnedTest, body: Body, time: int) -> Progress | None:
        event = Event(stream=self._name, experiment_id=test.experiment_id, body=body, time=time)
        self.events.append(event)
        look = None
        for record in self._engine.handle(event) if self._sends_looks else ():
            if isinstance(record, LevelAssigned):
                self._latest_level = max(record.level or 0.0, _LEAST_LEVEL_SIZED_FOR)
            elif isinstance(record, Progress):
                look = record
        return look

    def _design(self, test: OwnedTest, place: int) -> Design:
        plan = test.trial.plan
        design = self._simulated.design(place, self._rule)
        design.labels = {"idea": _idea(place)}
        test.looks_at = [USUAL_USERS]
        if self._rule.takes_plans():
            design.goals = dict(plan.goals)
            design.variants = plan.variants
            design.guardrails = dict(plan.guardrails) or None
        if self._sends_looks:
            max_count = test.trial.max_count_at(self._latest_level)
            design.sequential = Sequential(max_count=max_count)
            test.looks_at = [ceil(max_count * look / _LOOKS) for look in range(1, _LOOKS + 1)]
        test.trial.draw_users(test.looks_at, self._random)
        return design

    def _bring_results(self, test: OwnedTest, users: int, time: int) -> None:
        results = test.trial.results(users, without=test.dropped)
        test.users |= {each.variant: users for each in results}
        if self._sends_looks:
            look = self._send(test, Look(results=results), time=time)
            assert look
            test.dropped |= {name for name, state in look.variants.items() if state in (HARMFUL, FUTILE)}
            if look.advice == CONTINUE and not look.outcome:
                return
            if not look.outcome:
                self._send(test, Evidence(), time=time)
        else:
            self._send(test, Evidence(results=results) if self._rule.takes_plans() else self._bare(test), time=time)
        test.has_ended = True
        test.has_result = True

    def _bare(self, test: OwnedTest) -> Evidence:
        (difference,) = test.trial.differences.values()
        evidence = evidence_from(difference.z, self._rule, expected_z=self._simulated.scenario.effect)
        if evidence.effect is None:
            evidence.effect = difference.effect
        return evidence


def _idea(place: int) -> str:
    return _IDEAS[place % len(_IDEAS)]
