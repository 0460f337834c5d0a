"""Tests that stop early, as events, and worked examples with their values."""

import random
from typing import NamedTuple

import pytest

from processor.engine.records import Decision, Progress
from tests.support.engine import finish, start
from tests.support.plans import ONE_GOAL, look, rate

STOPS_EARLY = ONE_GOAL | {"sequential": {"max_count": 30_000}}
GUARDED_EARLY = STOPS_EARLY | {"guardrails": {"refund": "decrease"}}


def counts(users, control, treatment, refunds=None):
    metrics = {"purchase": (control, treatment)} | ({"refund": refunds} if refunds else {})
    return [
        rate(arm, conversions, users, metric)
        for metric, pair in metrics.items()
        for arm, conversions in zip(("control", "treatment"), pair, strict=True)
    ]


def watched(*looks, plan=STOPS_EARLY, name="a", stream="s"):
    """Each look is the arguments of `counts`."""
    return [start(name, stream, **plan), *(look(name, counts(*each), stream) for each in looks)]


class Worked(NamedTuple):
    """`steps` has each look's advice and state. `end` is the outcome, `ended_by` and the p-value."""

    events: list
    steps: list
    end: tuple | None = None

    @property
    def expected_end(self):
        return *self.end[:2], pytest.approx(self.end[2], rel=1e-8, abs=0)


_GO_ON, _WON, _HELD = ("continue", "running"), ("continue", "wins"), ("continue", "unconfirmed")
_BLOCKED_LOOK = (15_000, 1500, 1800, (150, 160))

# The values were worked out apart from this code, from the formulas in docs/theory.md, for a stream's first level.
WORKED_LOOKS = {
    "an early win": Worked(
        watched((10_000, 1000, 1120), (20_000, 2000, 2260)), [_GO_ON, _WON], ("discovery", "win", 5.815446396e-4)
    ),
    "hopeless": Worked(watched((5000, 500, 490), (10_000, 1000, 990)), [_GO_ON, ("stop-futile", "futile")]),
    "harm": Worked(watched((3000, 300, 190)), [("stop-harm", "harmful")]),
    "past the end": Worked(
        watched((20_000, 2000, 2150), (36_000, 3600, 3930)), [_GO_ON, _WON], ("discovery", "win", 9.597821893e-5)
    ),
    "full size": Worked(
        watched((30_000, 3000, 3150)), [("stop-futile", "complete")], ("no-discovery", "max-count", 4.349777187e-2)
    ),
    "a bad day": Worked(
        watched((15_000, 1500, 1610), (15_100, 1510, 1500), (15_200, 1520, 1630)), [_GO_ON, _HELD, _GO_ON]
    ),
    "a jump that holds": Worked(
        watched((15_000, 1500, 1560), (15_100, 1510, 1800), (15_200, 1520, 1812)),
        [_GO_ON, _HELD, _WON],
        ("discovery", "win", 1.367348684e-4),
    ),
    "a guardrail": Worked(
        watched(_BLOCKED_LOOK, (20_000, 2000, 2400, (200, 198)), plan=GUARDED_EARLY),
        [_GO_ON, _WON],
        ("discovery", "win", 1.825563623e-7),
    ),
    "open-ended": Worked(
        [
            *watched(_BLOCKED_LOOK, plan=GUARDED_EARLY | {"sequential": {"expected_count": 30_000}}),
            finish("a", results=counts(20_000, 2000, 2400, (200, 215))),
        ],
        [_GO_ON],
        ("discovery", None, 1.347075947e-8),
    ),
}
# Each in a stream of its own, so that it gets the first level.
ALL_WORKED_LOOKS = [event | {"stream": name} for name, each in WORKED_LOOKS.items() for event in each.events]


def assert_the_worked_looks(records):
    for name, due in WORKED_LOOKS.items():
        own = [each for each in records if each.stream == name]
        assert [(each.advice, each.variants["treatment"]) for each in own if isinstance(each, Progress)] == due.steps
        ends = [(each.outcome, each.ended_by, each.p_value) for each in own if isinstance(each, Decision)]
        assert ends == ([due.expected_end] if due.end else []), name


def script_with_looks(tests, seed=0, stream="watched"):
    """Four tests at a time, whose owners send every look whatever the advice."""
    chance, script = random.Random(seed), []
    for first in range(0, tests, 4):
        runs = []
        for number in range(first, first + 4):
            gain = chance.choice((0, 0, 4, 14, -25))
            looks = [(6000 * n, 600 * n, (600 + 6 * gain) * n + chance.randint(-30, 30)) for n in range(1, 5)]
            runs.append([*watched(*looks, name=str(number), stream=stream), finish(str(number), stream=stream)])
        script += [event for turn in zip(*runs, strict=True) for event in turn]
    return script
