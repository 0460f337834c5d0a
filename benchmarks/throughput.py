"""Working off a backlog."""

from collections import defaultdict

from benchmarks import workload
from benchmarks.report import heading, ratio, row, spread
from benchmarks.stage import PEERS, WORKER, expected_for, staged
from processor.engine.revisions import REVISION
from tests.support.releases import FIRST_RELEASE, Release

EVENTS = 400_000
PLAIN_FAUST_EVENTS = 40_000


def rates(broker, runs, jobs):
    """`jobs` maps a name to a contender and its inputs. They take turns, so that drift falls on all alike."""
    expected, found = {}, defaultdict(list)
    for _ in range(runs):
        for name, (contender, inputs) in jobs.items():
            with staged(broker, contender) as stage:
                found[name].append(len(inputs) / stage.seconds_for(inputs))
                revision = contender.revision if isinstance(contender, Release) else REVISION
                if (id(inputs), revision) not in expected:
                    expected[id(inputs), revision] = expected_for(inputs, revision=revision)
                stage.check(expected[id(inputs), revision])
    return found


def backlog(broker, runs):
    heading("Backlog", "input", "contender", "events/s", "fdrstream's ratio")
    for form in ("JSON", "Avro"):
        inputs = list(workload.events(EVENTS, 16, avro=form == "Avro"))
        jobs = {name: (name, inputs) for name in (WORKER, *PEERS)}
        found = rates(broker, runs, jobs | {"plain Faust": ("plain Faust", inputs[:PLAIN_FAUST_EVENTS])})
        row(form, WORKER, spread(found[WORKER]), "")
        for name in PEERS:
            times = ratio(found[WORKER], found[name])
            row(form, name, spread(found[name]), f"{times:.2f}×")


def plans(broker, runs, against=(FIRST_RELEASE,)):
    """Bare p-values beside other commits' workers, and two-arm planned experiments beside both."""
    heading("Planned experiments", "input", "experiments", "worker", "events/s", f"ratio to {against[0]}")
    releases = [Release(commit, broker.folder / commit) for commit in against]
    for form in ("JSON", "Avro"):
        bare = list(workload.events(EVENTS, 16, avro=form == "Avro"))
        planned = list(workload.events(EVENTS, 16, avro=form == "Avro", planned=True))
        jobs = {("p-values", release.commit): (release, bare) for release in releases}
        jobs |= {("p-values", "this"): (WORKER, bare), ("planned", "this"): (WORKER, planned)}
        found = rates(broker, runs, jobs)
        for name, values in found.items():
            row(form, *name, spread(values), f"{ratio(values, found['p-values', against[0]]):.2f}×")


def streams(broker, runs):
    heading("Number of streams", "streams", "events/s", "slower than 16 by")
    found = rates(broker, runs, {count: (WORKER, list(workload.events(EVENTS, count))) for count in (16, 1, 10_000)})
    for count, values in found.items():
        times = ratio(found[16], values)
        row(f"{count:,}", spread(values), "" if count == 16 else f"{times:.2f}×")
