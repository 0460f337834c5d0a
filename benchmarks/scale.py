"""Large state, and a large backlog."""

import re
import time
from itertools import chain, repeat
from pathlib import Path

from benchmarks import workload
from benchmarks.report import heading, row, spread
from benchmarks.stage import WORKER, staged
from tests.support.deployment import eventually


def peak_megabytes(worker):
    (child,) = worker.children()
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child.pid}/status").read_text())[1]) / 1024


def million(broker, runs):
    heading("A million finished experiments", "what", "figure")
    with staged(broker, WORKER) as stage:
        deployment, idle = stage.deployment, peak_megabytes(stage.running)
        working = stage.cost_of(workload.events(2_000_000, 16)).seconds
        grown, recoveries, starts = [peak_megabytes(stage.running) - idle], [], []
        stage.running.interrupt()
        for _ in range(runs):
            began = time.perf_counter()
            worker = deployment.worker().wait_until_ready()
            starts.append(time.perf_counter() - began)
            recoveries.append(worker.metric("fdrstream_recovery_seconds"))
            grown.append(peak_megabytes(worker) - idle)
            worker.interrupt()
    row("an idle worker process, MB", f"{idle:.0f}")
    row("peak above idle while working, MB", f"{grown[0]:.0f}")
    row("peak above idle in recovery, MB", spread(grown[1:]))
    row("recovery, s", spread(recoveries, 1))
    row("from the command until ready, s", spread(starts, 1))
    row("the worker on the 2,000,000 events, s", f"{working:.1f}")


def deep_backlog(broker, runs):
    heading("A deep backlog over the same 50,000 experiments", "events", "peak above idle, MB")
    inputs = list(workload.events(100_000, 16))
    for times in (5, 50):
        with staged(broker, WORKER) as stage:
            worker, idle = stage.running, peak_megabytes(stage.running)
            stage.release(chain.from_iterable(repeat(inputs, times)))
            repeats = (times - 1) * len(inputs)
            while worker.metric("fdrstream_events_total") < times * len(inputs):
                time.sleep(1)
            eventually(
                lambda worker=worker, repeats=repeats: (
                    worker.metric("fdrstream_notices_total", code="duplicate") == repeats
                )
            )
            row(f"{times * len(inputs):,}", f"{peak_megabytes(worker) - idle:.0f}")
