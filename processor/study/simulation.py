"""Power and error rates over many runs, on every core."""

import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Final

import numpy as np

from processor.engine.events import Configuration
from processor.procedures.rule import DISCOVERY
from processor.progress import Progress
from processor.study.offline import OFFLINE_BH, offline_bh
from processor.study.simulated_stream import Scenario, SimulatedStream, place_of

_TESTS_PER_TASK: Final = 20_000

Counts = tuple[int, int, int, int]  # Discoveries, the false ones, real effects found, and real effects.


@dataclass(frozen=True)
class Study:
    scenarios: Sequence[Scenario]
    configurations: Sequence[Configuration]  # The procedure `bh` stands for the offline yardstick.
    runs: int
    seed: int = 1


@dataclass(frozen=True)
class Estimate:
    scenario: Scenario
    procedure: str
    runs: int
    power: float
    power_se: float
    fdr: float
    fdr_se: float
    mfdr: float
    fwer: float

    def row(self) -> dict[str, Any]:
        fields = asdict(self)
        return dict(fields.pop("scenario")) | fields


def _count(simulated: SimulatedStream, configuration: Configuration) -> Counts:
    if configuration.procedure == OFFLINE_BH:
        places = offline_bh(simulated.p_values, configuration.alpha or 0.05)
        false = sum(not simulated.real[place] for place in places)
    else:
        found = [decision for decision in simulated.decisions(configuration) if decision.outcome == DISCOVERY]
        places = [place_of(decision) for decision in found]
        false = sum(map(simulated.is_false, found))
    return len(places), false, sum(simulated.real[place] for place in places), sum(simulated.real)


def _run(task: tuple[Study, int, range]) -> tuple[int, list[list[Counts]]]:
    study, number, runs = task
    # A run's seed depends on nothing but its number, so neither do the results on the number of cores.
    streams = (SimulatedStream(study.scenarios[number], np.random.default_rng([study.seed, run])) for run in runs)
    return number, [
        [_count(simulated, configuration) for configuration in study.configurations] for simulated in streams
    ]


def _estimate(scenario: Scenario, procedure: str, counts: np.ndarray[Any, Any]) -> Estimate:
    found, false, hits, real = counts.T
    power = hits / np.maximum(real, 1)
    proportion = false / np.maximum(found, 1)
    return Estimate(
        scenario=scenario,
        procedure=procedure,
        runs=len(found),
        power=float(power.mean()),
        power_se=_standard_error(power),
        fdr=float(proportion.mean()),
        fdr_se=_standard_error(proportion),
        mfdr=float(false.mean() / np.maximum(found, 1).mean()),
        fwer=float((false > 0).mean()),
    )


def _standard_error(values: np.ndarray[Any, Any]) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _tasks(study: Study) -> Iterator[tuple[Study, int, range]]:
    """Each is the study, a scenario's number, and some of its runs."""
    for number, scenario in enumerate(study.scenarios):
        step = max(1, _TESTS_PER_TASK // (scenario.tests * len(study.configurations)))
        for first in range(0, study.runs, step):
            yield study, number, range(first, min(first + step, study.runs))


def simulate(study: Study, progress: Progress | None = None, cores: int | None = None) -> list[Estimate]:
    tasks = list(_tasks(study))
    counts: list[list[list[Counts]]] = [[] for _ in study.scenarios]
    cores = min(cores or os.cpu_count() or 1, len(tasks))
    context = multiprocessing.get_context("spawn")
    with context.Pool(cores, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)) as pool:
        for done, (number, runs) in enumerate(pool.imap(_run, tasks), 1):
            counts[number] += runs
            if progress:
                progress(done, len(tasks))
    return [
        _estimate(scenario, procedure=str(configuration.procedure), counts=np.array(runs)[:, column])
        for scenario, runs in zip(study.scenarios, counts, strict=True)
        for column, configuration in enumerate(study.configurations)
    ]
