"""Clients that have lost every broker for good, while a new client would get through.

librdkafka gets there only in a race. Here the first clients enter by a proxy, which then goes away.
"""

import subprocess
import sys
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import pytest

from processor import Client, NoAnswer
from processor.cluster import admin, reconnect
from processor.cluster.connection import Connection
from processor.common.errors import Unavailable
from processor.embedded.kafka_process import Broker
from processor.gateway.backend import GatewayOptions
from processor.gateway.server import serving
from tests.support.deployment import Deployment, eventually
from tests.support.fenced_broker import FencedBroker
from tests.support.http import Caller
from tests.support.proxy import SilentProxy, behind_a_proxy


def unless_it_fails(call):
    def attempt():
        with suppress(NoAnswer, Unavailable):
            return call()

    return attempt


@pytest.mark.broker
def test_every_lasting_client_finds_kafka_again(tmp_path, monkeypatch):
    inside, settings, ports = behind_a_proxy()
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path / "broker", inside, settings))
        deployment = stack.enter_context(Deployment(broker.address, tmp_path, partitions=1))
        deployment.worker().wait_until_ready()
        connection = deployment.connection
        monkeypatch.setattr(reconnect, "QUIET_SECONDS", 1.0)
        with SilentProxy(*ports) as proxy, monkeypatch.context() as detour:
            direct = Connection.librdkafka
            by_proxy = {"bootstrap.servers": proxy.address}
            detour.setattr(Connection, "librdkafka", lambda *arguments: direct(*arguments) | by_proxy)
            cluster = admin.Cluster(connection)
            served = stack.enter_context(serving(admin.Cluster(connection), GatewayOptions(timeout=3)))
            api = Caller(urlsplit(served.address).port)
            client = stack.enter_context(Client(connection, timeout=3))
            feed = stack.enter_context(client.decisions("shipping", idle_timeout=60))
            eventually(unless_it_fails(lambda: client.start("s", "before")))
            eventually(unless_it_fails(lambda: client.finish("s", "before", 0.5)))
            assert next(feed).experiment_id == "before"

        assert cluster.partition_counts()[connection.topics.events] == 1
        assert eventually(unless_it_fails(lambda: client.start("s", "after"))).index == 2
        eventually(lambda: api.post("finish", "s", "after", p_value=0.5).status == 200)
        eventually(lambda: api.get("/readyz").status == 200)
        assert next(feed).experiment_id == "after"


BESIDE_A_FENCED_BROKER = """
import sys, time
from types import SimpleNamespace
from processor.cluster import admin, reconnect
from processor.cluster.connection import Connection
from processor.common.errors import Unavailable

connection = Connection(sys.argv[2])
if sys.argv[1] == "a command":
    try:
        admin.Cluster(connection, patience=3)
    except Unavailable as error:
        print(error)
else:
    reconnect.QUIET_SECONDS = 2
    reconnect._has_no_broker = lambda *_: True
    made = []
    consumer = reconnect.ReconnectingConsumer(connection, lambda: made.append(1) or SimpleNamespace(close=int), "t")
    while len(made) < 2:
        consumer.reconnect_if_lost(has_heard=False)
        time.sleep(0.05)
    print("replaced")
"""


@pytest.mark.parametrize(("client", "output"), [("a command", "cannot reach Kafka"), ("a lost reader", "replaced")])
def test_a_broker_that_lists_no_brokers_aborts_no_process(client, output):
    with FencedBroker(fenced_after=2) as broker:
        program = [sys.executable, "-c", BESIDE_A_FENCED_BROKER, client, broker.address]
        result = subprocess.run(program, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0 and output in result.stdout, result.stderr
    assert broker.answers > 2
