"""The engine alone, and the command line."""

import gc
import json
import subprocess
import time
from collections import Counter
from contextlib import contextmanager
from itertools import product
from math import isclose
from statistics import mean, median

from benchmarks import workload
from benchmarks.cold_commands import seconds_to_run
from benchmarks.report import heading, ratio, row, spread
from benchmarks.stage import PEER_PYTHON
from processor.engine.core import Engine, apply_changes
from processor.engine.events import Configuration, Event
from processor.procedures.inputs import Design, Evidence
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import avro_encoder
from processor.worker.task import SLICE
from tests.support.engine import ROOT, as_bytes, start
from tests.support.plans import GUARDED, look, three_arms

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


class Watched:
    """Tests with two variants and two metrics, that get their looks together."""

    def __init__(self, tests):
        self.engine, self.encode, self.tests, self.looks = Engine(), avro_encoder(), tests, 0
        for test in range(tests):
            self.engine.handle(decode_event(as_bytes(start(test, **GUARDED, sequential={"max_count": 10**7}))))

    def next_look(self):
        """Its microseconds, from reading it to saving the state, and its bytes of state and of record."""
        self.looks += 1
        users = 1000 * self.looks
        results = three_arms(users, purchase=(users // 10,) * 3, refund=(users // 100,) * 3)
        inputs = [as_bytes(look(test, results)) for test in range(self.tests)]
        began = time.perf_counter()
        records = [self.encode(record) for data in inputs for record in self.engine.handle(decode_event(data))]
        changes = self.engine.take_changes()
        apply_changes(self.engine.store, changes)
        totals = (1e6 * (time.perf_counter() - began), sum(map(len, changes.values())), sum(map(len, records)))
        return [total / self.tests for total in totals]


def many_looks(broker, runs):
    heading("A test's later looks", "look", "µs", "bytes of state", "bytes of record")
    costs = {10: [], 1000: []}
    for _ in range(runs):
        groups = {number: Watched(tests=100) for number in costs}
        for number, group in groups.items():
            while group.looks < number - 5:
                group.next_look()
        for _, number in product(range(9), groups):  # In turns, so that drift falls on both alike.
            costs[number].append(groups[number].next_look())
    for number, found in costs.items():
        microseconds, state, record = zip(*found, strict=True)
        row(f"{number:,}", spread(microseconds, 0), f"{median(state):,.0f}", f"{median(record):,.0f}")


def write_p_values(path):
    """Returns how many."""
    path.write_text("p\n" + "".join(f"{p}\n" for _, p in workload.steps(IMPC_SIZE, 1) if p is not None))
    return IMPC_SIZE


def commands(broker, runs):
    heading("Commands", "command", "seconds")
    history = broker.folder / "long.csv"
    write_p_values(history)
    jobs = [("--help", ["--help"], 3 * runs), ("run example:stampede", ["run", "example:stampede"], 3 * runs)]
    jobs.append(("demo, after the first download", ["demo"], 1))
    for name in ("uncorrected", "alpha-spending", "lord++", "saffron", "addis", "monotone-ai"):
        jobs.append((f"run, {IMPC_SIZE:,} p-values, {name}", ["run", history, "--procedure", name], 1))
    for name, arguments, repeats in jobs:
        row(name, spread([seconds_to_run(*arguments) for _ in range(repeats)], 2))
