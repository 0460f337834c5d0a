"""Overload, slow clients and absent workers."""

import re
import socket
from contextlib import ExitStack

import pytest

from processor.gateway import limits
from processor.gateway.backend import GatewayOptions
from processor.gateway.server import serving
from tests.support.deployment import eventually, metrics_named_in
from tests.support.engine import play, start
from tests.support.http import Caller, gateway, path_of, publish_records


def test_with_no_worker_a_write_is_unanswered_and_then_takes_effect_once(deployment):
    deployment.cluster.create_topics(deployment.partitions)
    api = gateway(deployment, "--timeout", 1)
    for _ in range(2):
        api.start("s", "a").assert_problem(504, "no-answer", "no worker", "may still take effect", "is safe")
    # The status is refreshed in the background, so it can still lack the workers, or the second write.
    eventually(lambda: (workers := api.get("/v1/status").ok()["workers"]) and workers["offsets"] >= 2)
    behind = eventually(lambda: (workers := api.get("/v1/status").ok()["workers"])["seconds"] > 1 and workers)
    assert behind["offsets"] == 2
    deployment.worker()
    with deployment.open_transaction(0, start("b", "upstream")):  # Its marker is an offset that holds no event.
        pass
    deployment.settle()
    assert eventually(lambda: (reply := api.start("s", "a")).status == 200 and reply).json["index"] == 1
    eventually(lambda: api.get("/v1/status").ok()["workers"] == {"seconds": 0, "offsets": 0})
    scraped = api.get("/metrics").text
    assert set(re.findall(r"# TYPE (\w+)", scraped)) == metrics_named_in("docs/gateway.md")
    assert int(re.search(r'requests_total{route="start",status="504"} (\d+)', scraped)[1]) >= 2


@pytest.fixture
def small(deployment, monkeypatch):
    """A server in this process, with its limits lowered."""
    monkeypatch.setattr(limits, "MAX_WAITING_WRITES", 2)
    monkeypatch.setattr(limits, "MAX_WAITING_POLLS", 1)
    monkeypatch.setattr("processor.gateway.slow_clients.MAX_CONNECTIONS", 12)
    for module in ("slow_clients", "v1.calls"):
        monkeypatch.setattr(f"processor.gateway.{module}.SLOW_CLIENT_SECONDS", 2.0)
    deployment.cluster.create_topics(deployment.partitions)
    with serving(deployment.cluster, GatewayOptions(timeout=200)) as served, ExitStack() as stack:
        caller = Caller(int(served.address.rstrip("/").rpartition(":")[2]))
        caller.backend = served.backend
        eventually(lambda: served.backend.has_caught_up)

        def connect(sent=""):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", caller.port), timeout=30))
            client.sendall(sent.encode())
            return client

        caller.connect = connect
        yield caller


def request(method, path, length=0):
    headers = f"Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {length}"
    return f"{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n"


def test_past_the_limit_on_waiting_nothing_is_sent_and_hanging_up_makes_room(small, deployment):
    clients = [small.connect(request("PUT", path_of("s", name))) for name in "ab"]
    clients.append(small.connect(request("GET", "/v1/decisions?wait=60")))
    eventually(lambda: (small.backend.writes.waiting, small.backend.polls.waiting) == (2, 1))
    for refused in (small.start("s", "c"), small.get("/v1/decisions")):
        refused.assert_problem(503, "overloaded")
        assert refused.headers["Retry-After"] == "1"
    assert small.get("/v1/streams").status == 200
    assert len(eventually(lambda: len(sent := deployment.messages(deployment.topics.events)) >= 2 and sent)) == 2
    for client in clients:
        client.close()
    eventually(lambda: (small.backend.writes.waiting, small.backend.polls.waiting) == (0, 0))


def test_slow_clients_are_sent_away(small):
    silent, in_headers = small.connect(), small.connect("GET /v1/streams HTTP/1.1\r\nHo")
    in_body = small.connect(request("PUT", path_of("s", "a"), length=10) + "{")
    boastful = small.connect(request("PUT", path_of("s", "a"), length=10**12))
    second = small.connect(request("GET", "/healthz"))
    answer = b""
    while not answer.endswith(b"}"):  # An older aiohttp sends the body apart from the headers.
        answer += second.recv(9999) or b"}"
    assert b" 200 " in answer
    second.sendall(b"GET /hea")
    statuses = [client.recv(9999).split()[1] for client in (boastful, silent, in_headers, in_body, second)]
    assert statuses == [b"413", b"408", b"408", b"408", b"408"]


def test_too_many_connections(small):
    answers = [client.recv(9999) for client in [small.connect() for _ in range(13)]]
    assert [each.split()[1] for each in answers] == [b"408"] * 12 + [b"503"]


def test_a_client_that_stops_reading_loses_its_export(small, deployment):
    publish_records(deployment, play([start(n, labels={"note": "x" * 40_000}) for n in range(600)], partitions=4))
    eventually(lambda: small.get(path_of("s")).json.get("tests") == 600)
    small.connect(request("GET", "/v1/experiments?format=csv"))
    eventually(lambda: small.backend.exports.waiting)
    eventually(lambda: not small.backend.exports.waiting, 30)
