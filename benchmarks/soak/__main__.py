"""`make soak`: an upgrade, then random faults under load, on three brokers. Exits 1 unless every check holds."""

import argparse
import random
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

from benchmarks.report import heading, row
from benchmarks.soak import checks, load
from benchmarks.soak.faults import Fleet
from processor.inference.advice import Advice
from tests.support.deployment import CLEAN_ENVIRONMENT, COMMAND, Deployment
from tests.support.http import gateway
from tests.support.proxy import SilentProxy
from tests.support.releases import FIRST_RELEASE, Release
from tests.support.three_brokers import ADVISED, ThreeBrokers

BROKER_SETTINGS = {"log.cleaner.backoff.ms": "2000", "group.min.session.timeout.ms": "2000"}
COMPACT_OFTEN = {"segment.ms": "20000", "min.cleanable.dirty.ratio": "0.3"}
REPEATS = 20_000
MOST_GROWTH = 1.1  # Of memory, over the second half of a measurement.


def strike(fleet, feeder, api, count, seed):
    """Returns how often each fault struck, and the gateway's memory after each."""
    faults = fleet.faults()
    plan = random.Random(seed)
    done = Counter(dict.fromkeys(faults, 0))
    gateway_sizes = []
    began = time.monotonic()
    for name in plan.choices(list(faults), weights=[weight for weight, _ in faults.values()], k=count):
        feeder.allow((done.total() + 1) / (count + 2))
        faults[name][1]()
        if plan.random() < 0.5:  # Otherwise the next fault strikes while this one is still being mended.
            fleet.decisions_resume()
        done[name] += 1
        gateway_sizes.append(checks.megabytes(api.running.process))
        print(f"{time.monotonic() - began:5.0f} s  {done.total():3}  {name}", flush=True)
    return done, gateway_sizes


def is_flat(sizes):
    half = len(sizes) // 2
    return max(sizes[half:]) <= MOST_GROWTH * max(sizes[:half])


def soak(fleet, faults, events, seed):
    """Prints the table, and returns whether every check held."""
    deployment = fleet.deployment
    early, late = load.scripted(events, seed)
    release = Release(FIRST_RELEASE, deployment.folder / FIRST_RELEASE)
    began = time.monotonic()
    with load.Feeder(deployment, early) as feeder:
        deployment.set_topic(deployment.topics.changelog, COMPACT_OFTEN)
        feeder.allow(0.5)
        fleet.upgrade(release)
    api = gateway(deployment, "--data", deployment.folder / "gateway")
    with load.Feeder(deployment, late) as feeder, load.Callers(api, seed) as callers:
        done, gateway_sizes = strike(fleet, feeder, api, count=faults, seed=seed)
    api.running.interrupt()
    fleet.keep_one()
    fleet.all_are_ready()
    deployment.settle(600)
    repeats = late[-REPEATS:]
    worker_sizes = checks.memory_in_the_calm(fleet, repeats)
    environment = CLEAN_ENVIRONMENT | deployment.environment
    audit = subprocess.Popen([*COMMAND, "audit"], env=environment, stdout=subprocess.PIPE, text=True)
    published = checks.Published(deployment)
    sent = [*early, *late, *repeats * checks.CALM_ROUNDS]
    verdicts = {
        "the log holds each scripted event once, in order": checks.log_holds_what_was_sent(deployment, sent),
        "output identical to the engine's, byte for byte": checks.equals_the_engines(
            deployment, published, old_revision=release.revision
        ),
        "each acknowledged write is there once, as it was answered": published.holds_once(callers),
        "the old release answered on every partition": len(published.last_old_offset) == deployment.partitions,
        "each kind of advice was given": set(published.advice) >= set(get_args(Advice)),
        "memory is flat": is_flat(worker_sizes) and is_flat(gateway_sizes),
    }
    audit_line = audit.communicate()[0].splitlines()[-1]
    heading(f"Soak, seed {seed}, {time.monotonic() - began:.0f} s", "what", "figure")
    row("scripted events", f"{len(early) + len(late):,}")
    row(f"records that {FIRST_RELEASE} wrote", f"{published.by_old_release:,}")
    row("looks that got advice", f"{published.advice.total():,}")
    row("writes that the gateway acknowledged", f"{len(callers.levels) + len(callers.outcomes):,}")
    row("requests that callers had to repeat", f"{len(callers.retries):,}")
    for name, count in done.items():
        row(name, count)
    row("records written and then aborted", f"{deployment.aborted_records():,}")
    row("a worker process after each calm round, MB", ", ".join(f"{size:.0f}" for size in worker_sizes))
    row("the gateway half way and at the end, MB", f"{gateway_sizes[faults // 2]:.0f} and {gateway_sizes[-1]:.0f}")
    for name, holds in verdicts.items():
        row(name, "yes" if holds else "NO")
    row("audit", audit_line)
    return all(verdicts.values()) and audit.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("faults", 150), ("events", 600_000), ("seed", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as name,
        ThreeBrokers(Path(name), settings=ADVISED | BROKER_SETTINGS) as cluster,
        ExitStack() as network,
        Deployment(cluster.address, Path(name)) as deployment,
    ):
        proxies = [network.enter_context(SilentProxy(*ports)) for ports in cluster.proxy_ports]
        fleet = Fleet(cluster, proxies, deployment, chance=random.Random(arguments.seed))
        passed = soak(fleet, faults=arguments.faults, events=arguments.events, seed=arguments.seed)
    raise SystemExit(not passed)


if __name__ == "__main__":
    main()
