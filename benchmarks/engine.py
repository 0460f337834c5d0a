"""The engine alone, and the command line."""

import gc
import json
import subprocess
import time
from collections import Counter
from contextlib import contextmanager
from math import isclose
from statistics import mean

from benchmarks import workload
from benchmarks.report import heading, ratio, row, spread
from benchmarks.stage import PEER_PYTHON
from processor.engine.core import Engine, apply_changes
from processor.engine.events import Configuration, Event
from processor.procedures.inputs import Design, Evidence
from processor.wire.events import decode_event
from processor.wire.records import avro_encoder
from processor.worker.task import SLICE
from tests.support.deployment import fdrstream
from tests.support.engine import ROOT

IMPC_SIZE = 172_328


def run(procedure, steps, saving=True):
    """Seconds, changelog bytes and levels. The state is saved every 1,000 events."""
    events = [Event("s", f"experiment-{place:07}", Design() if p is None else Evidence(p)) for place, p in steps]
    engine, written, found = Engine(), 0, {}
    gc.collect()
    gc.disable()
    began = time.perf_counter()
    engine.handle(Event("s", None, Configuration(procedure)))
    for first in range(0, len(events), 1000):
        for event in events[first : first + 1000]:
            (record,) = engine.handle(event)
            found[record.index] = record.level
        if saving:
            changes = engine.take_changes()
            apply_changes(engine.store, changes)
            written += sum(len(key) + len(value or b"") for key, value in changes.items())
    seconds = time.perf_counter() - began
    gc.enable()
    return seconds, written, list(found.values())


def seconds_by_step(inputs):
    """As a task takes them, in slices. It saves after about as many as one of its batches holds."""
    engine = Engine()
    encode = avro_encoder()
    seconds = Counter()

    @contextmanager
    def timing(step):
        began = time.perf_counter()
        yield
        seconds[step] += time.perf_counter() - began

    for number, first in enumerate(range(0, len(inputs), SLICE), 1):
        with timing("reading and checking JSON"):
            events = [decode_event(data) for _, data in inputs[first : first + SLICE]]
        with timing("the engine"):
            answers = [engine.handle(event, offset=offset) for offset, event in enumerate(events, first)]
        with timing("writing Avro"):
            for (record,) in answers:
                encode(record)
        if number % 128 == 0:
            with timing("saving the state"):
                engine.save()
    return seconds


def steps_of_an_event(broker, runs):
    heading("An event's steps, without Kafka", "step", "µs for a p-value", "µs for a plan")
    workloads = [list(workload.events(2**17, 16, planned=planned)) for planned in (False, True)]
    results = [[seconds_by_step(inputs) for _ in range(runs)] for inputs in workloads]
    for step in results[0][0]:
        row(step, *(spread([1e6 * run[step] / 2**17 for run in each], 1) for each in results))


def against_online_fdr(broker, runs):
    columns = ("fdrstream, s", "online-fdr, s", "ratio", "discoveries of each")
    heading("The engine against online-fdr", "rule", *columns)
    steps = workload.steps(20_000, 1000)
    for procedure in ("saffron", "addis"):
        command, ours, theirs = [PEER_PYTHON, "-m", "benchmarks.peers.online_fdr_engine", procedure], [], []
        for _ in range(runs):
            ours.append(run(procedure, steps, saving=False))
            theirs.append(json.loads(subprocess.check_output(command, input=json.dumps(steps).encode(), cwd=ROOT)))
        # online-fdr's ADDIS is another rule under overlap: it dates a reward from its test's start.
        assert procedure == "addis" or all(map(isclose, ours[0][-1], theirs[0][-1])), "the levels differ"
        found = (sum(p is not None and p <= side[0][-1][place] for place, p in steps) for side in (ours, theirs))
        seconds = [[each[0] for each in side] for side in (ours, theirs)]
        times = ratio(seconds[1], seconds[0])
        figures = (*(spread(side, 2) for side in seconds), f"{times:.1f}×", "{:,} and {:,}".format(*found))
        row(procedure, *figures)


def cost(procedure, steps, repeats):
    """Microseconds and changelog bytes for each event."""
    results = [run(procedure, steps)[:2] for _ in range(repeats)]
    return 1e6 * mean(seconds for seconds, _ in results) / len(steps), results[0][1] / len(steps)


def growth(broker, runs):
    columns = ("µs/event at 20,000", "at 200,000", "ratio", "bytes/event at 20,000", "at 200,000")
    heading("Growth of a stream", "rule", "first test", *columns)
    for never in (False, True):
        sizes = [workload.steps(tests, 1000, first_never_finishes=never) for tests in (20_000, 200_000)]
        for procedure in ("ledger", "ledger-top-up", "lord++", "saffron", "addis"):
            # The short stream is repeated, since one brief timing is noisy.
            results = [(cost(procedure, sizes[0], 3), cost(procedure, sizes[1], 1)) for _ in range(runs)]
            small, large = ([each[size][0] for each in results] for size in (0, 1))
            few, many = (each[1] for each in results[0])
            figures = (spread(small, 1), spread(large, 1), f"{ratio(large, small):.2f}×", f"{few:.0f}", f"{many:.0f}")
            row(procedure, "never ends" if never else "ends", *figures)


def commands(broker, runs):
    heading("Commands", "command", "seconds")
    history = broker.folder / "long.csv"
    history.write_text("p\n" + "".join(f"{p}\n" for _, p in workload.steps(IMPC_SIZE, 1) if p is not None))
    jobs = [("--help", ["--help"], 3 * runs), ("run example:stampede", ["run", "example:stampede"], 3 * runs)]
    jobs.append(("demo, after the first download", ["demo"], 1))
    for name in ("uncorrected", "alpha-spending", "lord++", "saffron", "addis", "monotone-ai"):
        jobs.append((f"run, {IMPC_SIZE:,} p-values, {name}", ["run", history, "--procedure", name], 1))
    for name, arguments, repeats in jobs:
        seconds = []
        for _ in range(repeats):
            began = time.perf_counter()
            fdrstream(*arguments).check_returncode()
            seconds.append(time.perf_counter() - began)
        row(name, spread(seconds, 2))
