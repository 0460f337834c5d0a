"""The workers of a soak, and all that is done to them."""

import signal
import time
from contextlib import suppress

import psutil

from processor.common.errors import Unavailable
from tests.support.deployment import eventually
from tests.support.three_brokers import NODES

PATIENCE = 240
SESSION_SECONDS = 3.0  # Half the default, so that the time goes to faults and not to waiting.


class Fleet:
    def __init__(self, cluster, proxies, deployment, chance):
        self.cluster = cluster
        self.proxies = proxies
        self.deployment = deployment
        self.chance = chance
        self.workers = []

    def add_worker(self, **more):
        flags = ("--brokers", self.cluster.proxied_address, "--session-timeout", SESSION_SECONDS)
        self.workers.append(self.deployment.worker(*flags, **more))

    def logs(self):
        return "\n".join(worker.log[-3000:] for worker in self.workers)

    def all_are_ready(self):
        eventually(lambda: all(worker.ready() for worker in self.workers), PATIENCE, self.logs)

    def decisions_resume(self):
        """Wait until every partition has committed a new decision."""
        cluster = self.deployment.cluster
        places = self.deployment.topic_partitions(self.deployment.topics.decisions)

        def ends(committed):
            with suppress(Unavailable):
                return cluster.ends(places, committed=committed)

        before = eventually(lambda: ends(committed=False), PATIENCE)

        def have_moved():
            now = ends(committed=True)
            # Two more than before, since the marker that ends an old transaction takes one offset.
            return now and all(now[place] > before[place] + 2 for place in places)

        eventually(have_moved, PATIENCE, self.logs)

    def upgrade(self, release):
        """Three of the release's workers, replaced one at a time. One that meets newer state stops by itself."""
        for _ in range(3):
            self.add_worker(command=release.command)
        self.all_are_ready()
        for old in list(self.workers):
            self.decisions_resume()
            self.workers.remove(old)
            old.interrupt()
            self.add_worker()
            self.workers[-1].wait_until_ready()
        self.all_are_ready()

    def some_process(self):
        return eventually(lambda: self.chance.choice(self.workers).children(), PATIENCE, self.logs)[0]

    def kill_worker(self):
        self.workers.pop(self.chance.randrange(len(self.workers))).kill()
        self.add_worker()
        self.decisions_resume()

    def kill_process(self):
        with suppress(psutil.NoSuchProcess):
            self.some_process().kill()

    def kill_at(self, moment):
        """A process that another fault ends first is started again, so that the kill does strike."""
        while True:
            doomed = self.deployment.doomed_worker(moment, session_timeout=SESSION_SECONDS)
            if doomed.process.wait(PATIENCE) == -signal.SIGKILL:
                return
            assert "Traceback" not in doomed.log, doomed.log

    def scale(self):
        if len(self.workers) == 1:
            self.add_worker()
            self.add_worker()
            self.all_are_ready()
        else:
            self.keep_one()

    def keep_one(self):
        while len(self.workers) > 1:
            self.workers.pop(self.chance.randrange(len(self.workers))).interrupt()

    def longer_or_shorter_than_a_session(self):
        return self.chance.uniform(SESSION_SECONDS - 1, 2 * SESSION_SECONDS)

    def freeze(self):
        with suppress(psutil.NoSuchProcess):
            process = self.some_process()
            process.suspend()
            time.sleep(self.longer_or_shorter_than_a_session())
            process.resume()

    def cut_connections(self):
        """Several times, so that some cuts fall inside a commit."""
        for _ in range(5):
            for proxy in self.proxies:
                proxy.cut()
            time.sleep(self.chance.uniform(0.05, 0.4))

    def hold_connections(self):
        seconds = self.longer_or_shorter_than_a_session()
        for proxy in self.proxies:
            proxy.hold(seconds)
        time.sleep(seconds)

    def lose_connections(self):
        for proxy in self.proxies:
            proxy.lose()
        self.decisions_resume()

    def lose_broker(self, strike):
        """The work must go on without it. In half of the cases a worker process dies meanwhile."""
        node = self.chance.choice(NODES)
        strike(node)
        if self.chance.random() < 0.5:
            self.kill_process()
        self.decisions_resume()
        self.cluster.bring_back(node)

    def silence_broker_briefly(self):
        """It may wake before the election, or in the middle of it."""
        node = self.chance.choice(NODES)
        self.cluster.silence(node)
        time.sleep(self.chance.uniform(2, 12))
        self.cluster.bring_back(node)

    def faults(self):
        """Each with its weight."""
        return {
            "`kill -9` of a worker command": (6, self.kill_worker),
            "`kill -9` of a worker process": (6, self.kill_process),
            "`kill -9` before a transaction": (2, lambda: self.kill_at("before")),
            "`kill -9` inside a transaction": (4, lambda: self.kill_at("inside")),
            "`kill -9` just after a transaction": (2, lambda: self.kill_at("after")),
            "`kill -9` during recovery": (2, lambda: self.kill_at("recovery")),
            "one worker to three, or back": (6, self.scale),
            "a worker frozen for 2 to 6 s": (4, self.freeze),
            "workers' connections cut": (8, self.cut_connections),
            "workers' connections silent for 2 to 6 s": (4, self.hold_connections),
            "workers' connections silent for good": (1, self.lose_connections),
            "a broker stopped in order": (2, lambda: self.lose_broker(lambda node: self.cluster.brokers[node].stop())),
            "`kill -9` of a broker": (4, lambda: self.lose_broker(self.cluster.kill)),
            "a broker silent until it is replaced": (4, lambda: self.lose_broker(self.cluster.silence)),
            "a broker silent for 2 to 12 s": (3, self.silence_broker_briefly),
        }
