"""One of three brokers is killed, or goes silent, under load."""

import time
from itertools import product

from benchmarks.report import heading, row, spread
from tests.support.broker_loss import under_load
from tests.support.three_brokers import ADVISED, NODES, ThreeBrokers

CALM_SECONDS = 3


def broker_loss(broker, runs):
    columns = ("seconds to the election", "then to every partition's answer", "worker restarts", "failed reads")
    heading("One of three brokers is lost", "brokers' `request.timeout.ms`", "the broker is", *columns)
    for settings in (ADVISED, {}):
        name = settings.get("request.timeout.ms", "default")
        with ThreeBrokers(broker.folder / name, settings) as cluster, under_load(cluster, broker.folder) as load:
            for how, strike in (("killed", cluster.kill), ("silent", cluster.silence)):
                losses = []
                for _, node in product(range(runs), NODES):  # Each has its turn, so the coordinators are hit too.
                    time.sleep(CALM_SECONDS)
                    losses.append(load.through_the_loss_of(node, strike))
                    print(f"{how} {node}: {losses[-1]}", flush=True)
                row(
                    name,
                    how,
                    spread([each.election_seconds for each in losses], 1),
                    spread([each.answer_seconds for each in losses], 1),
                    sum(each.restarts for each in losses),
                    f"{sum(each.failed_reads for each in losses)} of {sum(each.reads for each in losses):,}",
                )
