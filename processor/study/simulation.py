"""Power and error rates over many runs, on every core."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from math import nan
from typing import Any, Final, Self

import numpy as np
from msgspec import structs

from processor.common.progress import Progress
from processor.engine.events import Configuration
from processor.procedures.rule import DISCOVERY
from processor.study.cores import on_every_core
from processor.study.offline import OFFLINE_BH, offline_bh
from processor.study.simulated_stream import Scenario, SimulatedStream, place_of

_TESTS_PER_TASK: Final = 20_000

Array = np.ndarray[Any, Any]
Counts = tuple[int, int, int, int]  # Discoveries, the false ones, real effects found, and real effects.


@dataclass(frozen=True)
class Contender:
    """A rule as a study runs it. The procedure `bh` stands for the offline yardstick.

    `tuning` gives further parameters for a scenario and α. `lag` and `wait` are what its starts declare.
    """

    label: str
    configuration: Configuration
    tuning: Callable[[Scenario, float], dict[str, Any]] | None = None
    lag: int = 0
    wait: int = 0

    @classmethod
    def plain(cls, configuration: Configuration) -> Self:
        return cls(label=str(configuration.procedure), configuration=configuration)

    def at(self, alpha: float) -> Self:
        return replace(self, configuration=structs.replace(self.configuration, alpha=alpha))


@dataclass(frozen=True)
class Study:
    scenarios: Sequence[Scenario]
    contenders: Sequence[Contender]
    runs: int
    seed: int = 1
    least_tests: int = 0  # Short scenarios get more runs, until they have simulated this many tests.


@dataclass(frozen=True)
class SimulatedRates:
    scenario: Scenario
    procedure: str
    runs: int
    power: float
    power_se: float
    fdr: float
    fdr_se: float
    mfdr: float
    fwer: float
    of_bh: float  # Its true discoveries, as a share of offline BH's on the same tests.
    of_bh_se: float

    def row(self) -> dict[str, Any]:
        fields = asdict(self)
        scenario = fields.pop("scenario")
        patience = scenario.pop("patience")  # Last, so that the earlier columns keep their places.
        return dict(scenario) | fields | {"patience": patience}


def _count(simulated: SimulatedStream, contender: Contender) -> Counts:
    configuration = contender.configuration
    alpha = configuration.alpha or 0.05
    if contender.tuning:
        configuration = structs.replace(configuration, params=contender.tuning(simulated.scenario, alpha))
    if configuration.procedure == OFFLINE_BH:
        places = offline_bh(simulated.p_values, alpha)
        false = sum(not simulated.real[place] for place in places)
    else:
        decisions = simulated.decisions(configuration, lag=contender.lag, wait=contender.wait)
        found = [decision for decision in decisions if decision.outcome == DISCOVERY]
        places = [place_of(decision) for decision in found]
        false = sum(map(simulated.is_false, found))
    return len(places), false, sum(simulated.real[place] for place in places), sum(simulated.real)


def _run(task: tuple[Study, int, range]) -> tuple[int, list[list[Counts]]]:
    study, number, runs = task
    # A run's seed depends on nothing but its number, so neither do the results on the number of cores.
    streams = (SimulatedStream(study.scenarios[number], np.random.default_rng([study.seed, run])) for run in runs)
    yardstick = Contender.plain(Configuration(OFFLINE_BH, study.contenders[0].configuration.alpha))
    return number, [[_count(simulated, each) for each in (*study.contenders, yardstick)] for simulated in streams]


def _estimate(scenario: Scenario, procedure: str, counts: Array, yardstick: Array) -> SimulatedRates:
    found, false, hits, real = counts.T
    _, _, hits_of_bh, _ = yardstick.T
    usual_of_bh = hits_of_bh.mean() or nan
    of_bh = hits.mean() / usual_of_bh
    power = hits / np.maximum(real, 1)
    proportion = false / np.maximum(found, 1)
    return SimulatedRates(
        scenario=scenario,
        procedure=procedure,
        runs=len(found),
        power=float(power.mean()),
        power_se=standard_error(power),
        fdr=float(proportion.mean()),
        fdr_se=standard_error(proportion),
        mfdr=float(false.mean() / np.maximum(found, 1).mean()),
        fwer=float((false > 0).mean()),
        of_bh=float(of_bh),
        of_bh_se=standard_error((hits - of_bh * hits_of_bh) / usual_of_bh),
    )


def standard_error(values: Array) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _tasks(study: Study) -> Iterator[tuple[Study, int, range]]:
    """Each is the study, a scenario's number, and some of its runs."""
    for number, scenario in enumerate(study.scenarios):
        step = max(1, _TESTS_PER_TASK // (scenario.tests * len(study.contenders)))
        runs = max(study.runs, study.least_tests // scenario.tests)
        for first in range(0, runs, step):
            yield study, number, range(first, min(first + step, runs))


def simulate(study: Study, progress: Progress | None = None, cores: int | None = None) -> list[SimulatedRates]:
    tasks = list(_tasks(study))
    counts: list[list[list[Counts]]] = [[] for _ in study.scenarios]
    for number, runs in on_every_core(_run, tasks, progress=progress, cores=cores):
        counts[number] += runs
    return [
        _estimate(scenario, procedure=contender.label, counts=runs[:, column], yardstick=runs[:, -1])
        for scenario, runs in zip(study.scenarios, map(np.array, counts), strict=True)
        for column, contender in enumerate(study.contenders)
    ]
