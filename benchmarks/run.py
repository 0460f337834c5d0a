"""`make bench`. Prints the tables of docs/performance.md. ARGS="--runs 1 backlog delay" runs a part."""

import argparse
import os
import platform
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import (
    auditing,
    calibration,
    company,
    delay,
    engine,
    gateway,
    histories,
    impact,
    limits,
    pages,
    scale,
    throughput,
    waiting,
    workload,
)
from benchmarks.broker_loss import broker_loss
from benchmarks.stage import WORKER, staged
from processor.common.memory import collect_rarely
from processor.embedded.kafka_process import Broker
from tests.support.releases import FIRST_RELEASE

PARTS = {
    "backlog": throughput.backlog,
    "release": throughput.beside_a_release,
    "avro": throughput.avro_backlog,
    "both-cores": throughput.both_cores,
    "steps": engine.steps_of_an_event,
    "delay": delay.delay,
    "fairness": delay.fairness,
    "failover": delay.failover,
    "broker-loss": broker_loss,
    "engine": engine.against_online_fdr,
    "growth": engine.growth,
    "looks": engine.many_looks,
    "bursts": company.bursts,
    "month": company.month,
    "limits": limits.limits,
    "million": scale.million,
    "audit": auditing.audits,
    "deep": scale.deep_backlog,
    "calibration": calibration.calibration,
    "impact": impact.impact,
    "gateway-writes": gateway.writes,
    "first-fill": waiting.first_fill,
    "gateway-reads": gateway.reads,
    "pages": pages.pages,
    "files": waiting.files,
    "histories": histories.histories,
    "users": histories.users,
    "commands": engine.commands,
}


def warm_up(broker):
    """So that whoever goes first does not pay for the broker's JIT compiler."""
    with staged(broker, WORKER) as stage:
        stage.cost_of(workload.events(200_000, 16))
    with staged(broker, WORKER) as stage:
        delay.measure(stage, list(workload.events(20_000, 16)), 1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--against", action="append", metavar="COMMIT", help="another worker for `backlog`")
    arguments = parser.parse_args()
    chosen = PARTS | {"backlog": partial(throughput.backlog, against=arguments.against or [FIRST_RELEASE])}
    parts = [chosen[name] for name in arguments.parts or PARTS]
    print("commit", subprocess.check_output(["git", "describe", "--always", "--dirty"], text=True).strip())
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; runs: {arguments.runs}")
    collect_rarely()  # As a worker does. It holds for every part, whichever are chosen.
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        warm_up(broker)
        for part in parts:
            part(broker, arguments.runs)


if __name__ == "__main__":
    main()
