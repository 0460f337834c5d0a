"""What people wait for, beside the latest release. The two take turns, so that drift falls on both alike."""

import shutil
from itertools import islice

from benchmarks import gateway, workload
from benchmarks.cold_commands import seconds_to_run
from benchmarks.engine import write_p_values
from benchmarks.histories import write_table
from benchmarks.report import heading, ratio, row, spread
from benchmarks.stage import WORKER, staged
from tests.support.deployment import COMMAND
from tests.support.releases import LATEST_RELEASE, Release

EVENTS = 400_000
COUNTED_EXPERIMENTS = 100_000


def compare(name, broker, runs, seconds_of):
    """`seconds_of` takes the command of one version."""
    commands = (COMMAND, Release(LATEST_RELEASE, broker.folder / "latest").command)
    ours, theirs = zip(*([seconds_of(command) for command in commands] for _ in range(runs)), strict=True)
    row(name, spread(ours, 1), spread(theirs, 1), f"{ratio(theirs, ours):.2f}×")


def first_fill(broker, runs):
    heading("A gateway's first fill", "log", "seconds", f"{LATEST_RELEASE}, seconds", "times as fast")
    logs = {
        "each with four labels": islice(gateway.history(), EVENTS),
        "each with a plan": workload.events(EVENTS, 16, planned=True),
    }
    data = broker.folder / "first-fill"
    for name, inputs in logs.items():
        with staged(broker, WORKER) as stage:
            stage.cost_of(inputs)
            stage.running.interrupt()

            def seconds_of(command, deployment=stage.deployment):
                api, seconds = gateway.until_ready(deployment, ("--data", data), program=command)
                assert sum(each["tests"] for each in api.all_of("/v1/streams")) == EVENTS // 2
                api.running.kill()
                shutil.rmtree(data)
                return seconds

            compare(f"{EVENTS // 2:,} experiments, {name}", broker, runs, seconds_of)


def files(broker, runs):
    heading("`run` on a file", "file", "seconds", f"{LATEST_RELEASE}, seconds", "times as fast")
    counts = broker.folder / "counts.csv"
    write_table(counts, COUNTED_EXPERIMENTS)
    p_values = broker.folder / "p-values.csv"
    jobs = {
        f"{write_p_values(p_values):,} p-values": [p_values],
        f"counts of {COUNTED_EXPERIMENTS:,} experiments": [counts, "--goal", "purchase=increase"],
    }
    for name, arguments in jobs.items():
        compare(name, broker, runs, lambda command, given=arguments: seconds_to_run("run", *given, program=command))
