"""The demo's simulated company, which knows which of its effects are real."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from typing import Final

import numpy as np

from processor.engine.events import Abandonment, Body, Configuration, Event
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import Design, Evidence
from processor.study.world import Scenario, World
from processor.times import epoch_milliseconds

SHARES_OF_REAL_EFFECTS: Final = {"checkout": 0.1, "emails": 0.03, "onboarding": 0.2, "search": 0.06}
_IDEAS: Final = ("button", "layout", "copy", "ranking", "price", "timing", "image")
_TESTS, _IN_FLIGHT, _ABANDONED_SHARE = 4000, 320, 0.01
_FIRST_DAY: Final = epoch_milliseconds(datetime(2025, 1, 1, tzinfo=UTC))
_BETWEEN_STARTS: Final = 2 * 3_600_000


@dataclass(frozen=True)
class Company:
    events: list[Event]
    real: set[tuple[str, str]]

    @property
    def most_in_flight(self) -> int:
        tests = (event for event in self.events if event.experiment_id)
        return max(accumulate(1 if isinstance(event.body, Design) else -1 for event in tests))


def simulate_company(configuration: Configuration | None, seed: int, leave_running: bool = False) -> Company:
    """With `leave_running`, tests that outlast the last start have not finished."""
    rule, random = (
        rule_named((configuration and configuration.procedure) or DEFAULT_PROCEDURE),
        np.random.default_rng(seed),
    )
    events, real = list[Event](), set()
    overlap = 1 if rule.overlap == "refused" else _IN_FLIGHT
    for stream, share in SHARES_OF_REAL_EFFECTS.items():
        world, time = World(Scenario(_TESTS, share, effect=3.5, overlap=overlap), random), _FIRST_DAY
        abandoned = random.random(_TESTS) < _ABANDONED_SHARE
        for place, finishing in world.order:
            idea = _IDEAS[place % len(_IDEAS)]
            body: Body
            if not finishing:
                body, time = world.design(place, rule), _FIRST_DAY + place * _BETWEEN_STARTS
                body.labels = {"idea": idea}
            elif abandoned[place]:
                body = Abandonment("sample ratio mismatch")
            else:
                body = world.evidence(place, rule)
            if isinstance(body, Evidence) and body.effect is None:
                body.effect = round((world.means[place] + world.noise[place]) * 0.004, 5)
            events.append(Event(stream, f"{idea}-{place + 1}", body, time))
            if world.real[place]:
                real.add((stream, f"{idea}-{place + 1}"))
            if leave_running and place == _TESTS - 1:
                break
    settings = [Event(stream, None, configuration) for stream in SHARES_OF_REAL_EFFECTS if configuration]
    return Company(settings + sorted(events, key=lambda event: event.time or 0), real)
