"""Working off a backlog."""

from collections import defaultdict
from typing import NamedTuple

from benchmarks import workload
from benchmarks.report import heading, ratio, row, spread
from benchmarks.stage import STREAMS_STORES, TWO_PROCESSES, WORKER, expected_for, staged
from processor.common.revisions import REVISION
from tests.support.releases import FIRST_RELEASE, LATEST_RELEASE, Release

EVENTS = 400_000
PLAIN_FAUST_EVENTS = 20_000
BOTH_CORES_EVENTS = 1_000_000
WARM_UP_EVENTS = 600_000
COLUMNS = ("events/s", "CPU s for a million events")


class Figures(NamedTuple):
    rates: list[float]
    processor_seconds: list[float]


def measure(broker, runs, jobs, warm_up=(), commit_seconds=1.0):
    """`jobs` maps a name to a contender and its inputs. They take turns, so that drift falls on all alike."""
    expected = {}
    found = defaultdict(lambda: Figures([], []))
    for _ in range(runs):
        for name, (contender, inputs) in jobs.items():
            revision = contender.revision if isinstance(contender, Release) else REVISION
            if (id(inputs), revision) not in expected:
                expected[id(inputs), revision] = expected_for(inputs, revision=revision, warm_up=warm_up)
            with staged(broker, contender, commit_seconds=commit_seconds, warm_up=warm_up) as stage:
                cost = stage.cost_of(inputs)
                stage.check(expected[id(inputs), revision])
            found[name].rates.append(len(inputs) / cost.seconds)
            found[name].processor_seconds.append(1e6 * cost.processor_seconds / len(inputs))
    return found


def report(found):
    """The last column is the first job's rate over this one's."""
    first = next(iter(found.values()))
    for name, figures in found.items():
        times = "" if figures is first else f"{ratio(first.rates, figures.rates):.2f}×"
        row(*name, spread(figures.rates), spread(figures.processor_seconds, 1), times)


def backlog(broker, runs, against=(FIRST_RELEASE,)):
    heading("A backlog, on one process", "contender", "input", *COLUMNS, "first row's rate over this")
    plain = list(workload.events(EVENTS, 16))
    jobs = {
        (WORKER, "JSON"): (WORKER, plain),
        ("bare loop", "JSON"): ("bare loop", plain),
        (WORKER, "JSON, 10,000 streams"): (WORKER, list(workload.events(EVENTS, 10_000))),
        ("Quix Streams", "JSON"): ("Quix Streams", plain),
        ("plain Faust", "JSON"): ("plain Faust", plain[:PLAIN_FAUST_EVENTS]),
        **{(commit, "JSON"): (Release(commit, broker.folder / commit), plain) for commit in against},
        (WORKER, "JSON, 1 stream"): (WORKER, list(workload.events(EVENTS, 1))),
        (WORKER, "JSON, planned"): (WORKER, list(workload.events(EVENTS, 16, planned=True))),
    }
    report(measure(broker, runs, jobs))


def beside_a_release(broker, runs):
    """It needs no peer."""
    heading("A backlog, beside a release", "contender", "input", *COLUMNS, "first row's rate over this")
    release = Release(LATEST_RELEASE, broker.folder / "latest")
    for name, planned in (("JSON", False), ("JSON, planned", True)):
        inputs = list(workload.events(EVENTS, 16, planned=planned))
        report(measure(broker, runs, {(WORKER, name): (WORKER, inputs), (LATEST_RELEASE, name): (release, inputs)}))


def avro_backlog(broker, runs):
    heading("A backlog in Avro, on one process", "contender", "input", *COLUMNS, "first row's rate over this")
    inputs = list(workload.events(EVENTS, 16, avro=True))
    jobs = {(name, "Avro"): (name, inputs) for name in (WORKER, "bare loop", "Quix Streams")}
    jobs[WORKER, "Avro, planned"] = (WORKER, list(workload.events(EVENTS, 16, avro=True, planned=True)))
    report(measure(broker, runs, jobs))


def both_cores(broker, runs):
    heading("A backlog, on both cores", "contender", *COLUMNS, "first row's rate over this")
    inputs = list(workload.events(BOTH_CORES_EVENTS, 16))
    jobs = {(name,): (name, inputs) for name in (TWO_PROCESSES, *STREAMS_STORES)}
    report(measure(broker, runs, jobs, warm_up=workload.warm_up(WARM_UP_EVENTS), commit_seconds=0.5))
