"""What each way of testing costs in users, and what it finds. The engine gives every level, advice and verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import nan, sqrt
from typing import Final, Literal, NamedTuple

import numpy as np

from processor.common.progress import Progress as ProgressReport
from processor.common.store import Floats
from processor.engine.core import Engine
from processor.engine.events import Body, Configuration, Event, Look
from processor.engine.records import Decision, LevelAssigned, Progress, Record
from processor.inference.advice import CONTINUE
from processor.inference.plan import DEFAULT_CONTROL, DEFAULT_VARIANTS, Sequential
from processor.inference.results import Result
from processor.inference.sample_size import sample_size
from processor.outcomes.usual_test import USUAL_LEVEL
from processor.procedures.inputs import Design, Evidence
from processor.study.cores import on_every_core
from processor.study.simulation import standard_error

RUNS: Final = 10
TESTS: Final = 4000
_IN_FLIGHT: Final = 100
_LOOKS: Final = 14
_PLANNED_EFFECT: Final = 0.02  # In standard deviations of one user.
_GOALS: Final = {"value": "increase"}

Size = Literal["fixed", "open-ended", "max_count"]


class Way(NamedTuple):
    """Only a test with a `max_count` follows the advice. An open-ended one ends at its `expected_count`."""

    name: str
    size: Size
    is_usual: bool = False


WAYS: Final = (
    Way("usual", size="fixed", is_usual=True),
    Way("usual, stops early", size="max_count", is_usual=True),
    Way("ledger, fixed size", size="fixed"),
    Way("ledger, open-ended", size="open-ended"),
    Way("ledger, stops early", size="max_count"),
)


class World(NamedTuple):
    """`effects` are multiples of the planned one. A slow gain is absent for half of the usual test, then doubles."""

    name: str
    effects: Callable[[np.random.Generator, int], Floats]
    gains_are_slow: bool = False


def _as_planned(random: np.random.Generator, tests: int) -> Floats:
    return random.choice([1.0, -1.0, 0.0], size=tests, p=[0.1, 0.1, 0.8])


def _varied(random: np.random.Generator, tests: int) -> Floats:
    return np.where(random.random(tests) < 0.4, 0.7 * random.standard_t(3, tests), 0.0)


WORLDS: Final = (
    World("as planned", _as_planned),
    World("varied", _varied),
    World("slow", _as_planned, gains_are_slow=True),
)


@dataclass(frozen=True)
class TrafficUsed:
    """Traffic is the mean for a test, over the usual test's. So is `lift`, the sum of the winners' true effects.

    `real_wins` is for 1,000 tests.
    """

    world: str
    way: str
    runs: int
    traffic: float
    traffic_se: float
    at_most: float
    real_wins: float
    real_wins_se: float
    fdr: float
    fdr_se: float
    lift: float


class _Tally(NamedTuple):
    users: float
    most_users: float
    real_wins: float
    false_wins: float
    lift: float


@cache
def _users_needed(level: float, size: Size) -> int:
    looks = None if size == "fixed" else _LOOKS
    return int(sample_size(level, _PLANNED_EFFECT, variants=1, looks=looks, stops_early=size == "max_count"))


def _size_at(level: float, size: Size) -> int:
    return _users_needed(float(f"{level:.2g}"), size)  # Rounded, so that few sizes are worked out.


class _Run:
    """One stream. `luck` is each test's noise at each look, which all ways share."""

    def __init__(self, way: Way, world: World, alpha: float, effects: Floats, luck: Floats) -> None:
        self._way = way
        self._world = world
        self._effects = effects
        self._luck = luck
        self._engine = Engine()
        self._sizes: dict[int, int] = {}
        self._users: dict[int, int] = {}
        self._ended: dict[int, bool] = {}  # Whether it won.
        rule = Configuration("uncorrected", USUAL_LEVEL / 2) if way.is_usual else Configuration("ledger", alpha)
        trial_engine = Engine()
        for engine in (self._engine, trial_engine):
            engine.handle(Event(stream="study", experiment_id=None, body=rule))
        self._latest_level = _level_in(trial_engine.handle(Event(stream="study", experiment_id="0", body=Design())))

    def _send(self, test: int, body: Body) -> list[Record]:
        records = self._engine.handle(Event(stream="study", experiment_id=str(test), body=body))
        for record in records:
            if isinstance(record, Decision):
                self._ended[test] = record.winner is not None
        return records

    def start(self, test: int) -> None:
        """A size that is part of the start can only follow the stream's latest level."""
        size = self._way.size
        users = _size_at(self._latest_level, size)
        sequential = {"max_count": Sequential(max_count=users), "open-ended": Sequential(expected_count=users)}
        self._latest_level = _level_in(self._send(test, Design(goals=_GOALS, sequential=sequential.get(size))))
        self._sizes[test] = _size_at(self._latest_level, size) if size == "fixed" else users

    def _mean_effect(self, test: int, users: int) -> float:
        effect = _PLANNED_EFFECT * float(self._effects[test])
        if effect <= 0 or not self._world.gains_are_slow:
            return effect
        return 2 * effect * max(0.0, 1 - _size_at(USUAL_LEVEL / 2, "fixed") / 2 / users)

    def look(self, test: int, look: int) -> None:
        is_last = look == _LOOKS
        if test in self._ended or (self._way.size == "fixed" and not is_last):
            return
        users = self._users[test] = self._sizes[test] * look // _LOOKS
        difference = self._mean_effect(test, users) + float(self._luck[test, look - 1]) * sqrt(2 / users)
        results = [
            Result(variant=DEFAULT_CONTROL, count=users, mean=0.0, variance=1.0),
            Result(variant=DEFAULT_VARIANTS[0], count=users, mean=difference, variance=1.0),
        ]
        records = self._send(test, Evidence(results=results) if is_last else Look(results=results))
        is_told_to_stop = any(isinstance(each, Progress) and each.advice != CONTINUE for each in records)
        if is_told_to_stop and self._way.size == "max_count":
            self._send(test, Evidence())

    def tally(self) -> _Tally:
        assert len(self._ended) == len(self._effects)
        won = self._effects[[test for test, has_won in self._ended.items() if has_won]]
        return _Tally(
            users=sum(self._users.values()),
            most_users=sum(self._sizes.values()),
            real_wins=int((won > 0).sum()),
            false_wins=int((won <= 0).sum()),
            lift=float(won.sum()),
        )


def _level_in(records: list[Record]) -> float:
    (start,) = records
    assert isinstance(start, LevelAssigned) and start.level
    return start.level


def _run_all_ways(task: tuple[World, float, int, int, int]) -> list[_Tally]:
    world, alpha, tests, seed, number = task
    random = np.random.default_rng([seed, number])
    effects = world.effects(random, tests)
    luck = random.standard_normal((tests, _LOOKS)).cumsum(axis=1) / np.sqrt(np.arange(1, _LOOKS + 1))
    # A test that runs to its end sees `_IN_FLIGHT` others start. Look 0 is its own start.
    steps = sorted(product(range(tests), range(_LOOKS + 1)), key=lambda step: step[0] + _IN_FLIGHT * step[1] / _LOOKS)
    runs = [_Run(way, world, alpha=alpha, effects=effects, luck=luck) for way in WAYS]
    for run, (test, look) in product(runs, steps):
        if look:
            run.look(test, look)
        else:
            run.start(test)
    return [run.tally() for run in runs]


def _summary(world: World, way: Way, tallies: Floats, usual: Floats, tests: int) -> TrafficUsed:
    own = _Tally(*tallies.T)
    usual_means = _Tally(*usual.mean(axis=0))
    traffic = np.asarray(own.users) / usual_means.users
    real_wins = 1000 * np.asarray(own.real_wins) / tests
    false_share = own.false_wins / np.maximum(own.real_wins + own.false_wins, 1)
    return TrafficUsed(
        world=world.name,
        way=way.name,
        runs=len(tallies),
        traffic=float(traffic.mean()),
        traffic_se=standard_error(traffic),
        at_most=float(np.mean(own.most_users) / usual_means.users),
        real_wins=float(real_wins.mean()),
        real_wins_se=standard_error(real_wins),
        fdr=float(false_share.mean()),
        fdr_se=standard_error(false_share),
        lift=float(np.mean(own.lift) / (usual_means.lift or nan)),
    )


def study_traffic(
    runs: int,
    tests: int,
    alpha: float,
    seed: int,
    worlds: tuple[World, ...] = WORLDS,
    progress: ProgressReport | None = None,
    cores: int | None = None,
) -> list[TrafficUsed]:
    tasks = [(world, alpha, tests, seed, number) for world in worlds for number in range(runs)]
    done = np.array(list(on_every_core(_run_all_ways, tasks, progress=progress, cores=cores)))
    by_world = done.reshape(len(worlds), runs, len(WAYS), -1)
    return [
        _summary(world, way, tallies=tallies[:, place], usual=tallies[:, 0], tests=tests)
        for world, tallies in zip(worlds, by_world, strict=True)
        for place, way in enumerate(WAYS)
    ]
