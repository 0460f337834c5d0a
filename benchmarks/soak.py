"""`make soak`: random faults under steady input. Exits 1 unless the output is exact and audits cleanly."""

import argparse
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.report import heading, row, spread
from benchmarks.workload import expected_digests, published_digests
from processor.embedded.broker import Broker
from tests.support.deployment import Deployment, eventually
from tests.support.engine import as_bytes
from tests.support.scripts import busy_script


class Soak:
    def __init__(self, broker, deployment, chance):
        self.broker, self.deployment, self.chance = broker, deployment, chance
        self.workers, self.failovers = [deployment.worker()], []

    def decisions_resume(self):
        """Wait until every partition has committed a new decision."""
        places = self.deployment.topic_partitions(self.deployment.topics.decisions)
        before = self.deployment.cluster.ends(places, committed=False)
        # Two more than before, since the marker that ends an old transaction takes one offset.
        eventually(
            lambda: all(end > before[place] + 2 for place, end in self.deployment.cluster.ends(places).items()),
            180,
            self.logs,
        )

    def logs(self):
        return "\n".join(worker.log[-3000:] for worker in self.workers)

    def some_process(self):
        return eventually(lambda: self.chance.choice(self.workers).children())[0]

    def kill_worker(self):
        """The whole command, at a moment when all is well, so that the failover can be timed."""
        eventually(lambda: all(worker.ready() for worker in self.workers), 180, self.logs)
        self.workers.pop(self.chance.randrange(len(self.workers))).kill()
        began = time.monotonic()
        self.workers.append(self.deployment.worker())
        self.decisions_resume()
        self.failovers.append(time.monotonic() - began)

    def kill_process(self):
        with suppress(psutil.NoSuchProcess):
            self.some_process().kill()

    def kill_at(self, moment):
        doomed = self.deployment.doomed_worker(moment, session_timeout=6.0)
        assert doomed.process.wait(180) == -signal.SIGKILL or "could not" in doomed.log, doomed.log

    def scale(self):
        if len(self.workers) == 1:
            self.workers += [self.deployment.worker(), self.deployment.worker()]
            eventually(lambda: all(worker.ready() for worker in self.workers), 180, self.logs)
        else:
            while len(self.workers) > 1:
                self.workers.pop(self.chance.randrange(len(self.workers))).interrupt()

    def freeze(self):
        with suppress(psutil.NoSuchProcess):
            process = self.some_process()
            process.suspend()
            time.sleep(self.chance.uniform(5, 10))
            process.resume()

    def restart_broker(self, patience):
        if not patience:
            self.broker.process.kill()
        self.broker.stop(patience)
        self.broker.launch()
        self.broker.wait_until_ready()

    def faults(self):
        return {
            "`kill -9` of a worker command": (4, self.kill_worker),
            "`kill -9` of a worker process": (2, self.kill_process),
            "`kill -9` before a transaction": (1, lambda: self.kill_at("before")),
            "`kill -9` inside a transaction": (2, lambda: self.kill_at("inside")),
            "`kill -9` just after a transaction": (1, lambda: self.kill_at("after")),
            "`kill -9` during recovery": (1, lambda: self.kill_at("recovery")),
            "one worker to three, or back": (4, self.scale),
            "a worker frozen for 5 to 10 s": (2, self.freeze),
            "broker stop": (1, lambda: self.restart_broker(20)),
            "broker `kill -9`": (2, lambda: self.restart_broker(0)),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("faults", 100), ("events", 1_000_000), ("seed", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    script = busy_script(arguments.events // 120 * 60 + 60, arguments.seed)
    inputs, chance, done = (
        [(event["stream"], as_bytes(event)) for event in script],
        random.Random(arguments.seed),
        Counter(),
    )
    settings = {"log.cleaner.backoff.ms": "2000"}
    with (
        tempfile.TemporaryDirectory() as name,
        Broker(Path(name), settings=settings) as broker,
        Deployment(broker.address, Path(name)) as deployment,
    ):
        soak, began = Soak(broker, deployment, chance), time.monotonic()
        deployment.set_topic(deployment.topics.changelog, {"segment.ms": "20000", "min.cleanable.dirty.ratio": "0.1"})

        def feed():
            """Each fault gets its share of the input, quickly at first and then as a trickle."""
            for place, each in enumerate(inputs):
                if done.total() < arguments.faults:
                    ahead = place > len(inputs) * (done.total() + 0.5) / (arguments.faults + 1)
                    if place % (1 if ahead else 20) == 0:
                        time.sleep(0.01)
                deployment.sender.send(*each)
            deployment.sender.flush()

        feeder = threading.Thread(target=feed, daemon=True)
        feeder.start()
        faults, plan = soak.faults(), random.Random(arguments.seed)
        soak.decisions_resume()
        for fault in plan.choices(list(faults), [weight for weight, _ in faults.values()], k=arguments.faults):
            faults[fault][1]()
            if plan.random() < 0.5:  # Otherwise the next fault strikes while this one is still being mended.
                soak.decisions_resume()
            done[fault] += 1
            print(f"{time.monotonic() - began:5.0f} s  {done.total():3}  {fault}", flush=True)
        feeder.join()
        deployment.settle(600)
        exact = published_digests(deployment) == expected_digests(inputs, deployment.partitions)
        audit = deployment.command("audit")
        heading(f"Soak, seed {arguments.seed}, {time.monotonic() - began:.0f} s", "what", "figure")
        for fault, count in [("events", len(inputs)), *((fault, done[fault]) for fault in faults)]:
            row(fault, f"{count:,}")
        row("records written and then aborted", f"{deployment.aborted_records():,}")
        row("output identical to the engine's, byte for byte", "yes" if exact else "NO")
        row("audit", audit.stdout.splitlines()[-1])
        row(
            "seconds until decisions resume on all partitions",
            spread(soak.failovers, 1),
        )
    raise SystemExit(not exact or audit.returncode)


if __name__ == "__main__":
    main()
