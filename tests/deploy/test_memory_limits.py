"""The largest legal input, against the limits in deploy/kubernetes/."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import yaml

from processor.cluster.sending import new_producer, produce
from tests.support.deployment import eventually
from tests.support.engine import ROOT, finish, levels, notices, play, start
from tests.support.http import gateway, publish_records

LABELS = {f"label-{number}": "x" * 1000 for number in range(58)}


def limit_in_megabytes(name):
    deployment = next(yaml.safe_load_all((ROOT / f"deploy/kubernetes/{name}.yaml").read_text()))
    return 1024 * int(deployment["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"][:-2])


def send_packed(deployment, values, codec, batch_bytes=1_000_000):
    sizes = {"batch.size": batch_bytes, "message.max.bytes": 10**9, "queue.buffering.max.kbytes": 2**21}
    producer = new_producer(deployment.connection, {"compression.type": codec, "linger.ms": 2000, **sizes})
    producer.list_topics(deployment.topics.events, 20)
    for value in values:
        produce(producer, deployment.topics.events, value=value, key=None, partition=0)
    assert producer.flush(300) == 0


@pytest.mark.long
def test_a_worker_unpacks_a_bounded_part_at_a_time(deployment):
    deployment.partitions = 1
    deployment.cluster.create_topics(1)
    sizes = [900_000] * 1500
    send_packed(deployment, map(bytes, sizes), "zstd")  # A batch for each, and all in one fetch.
    send_packed(deployment, map(bytes, [900_000] * 200), "zstd", batch_bytes=10**9)  # One batch for all.
    send_packed(deployment, [bytes(200_000_000)], "zstd", batch_bytes=10**9)
    sizes += [900_000] * 200 + [200_000_000]
    for _ in range(2):  # The second checks its state against the last input.
        worker = deployment.worker().wait_until_ready()
        eventually(lambda: deployment.processed() == len(sizes), 300)
        assert worker.peak_megabytes() < limit_in_megabytes("worker") / 4
        worker.interrupt()
    assert [each.input_size for each in notices(deployment.records())] == sizes
    assert deployment.command("audit").returncode == 0


def ask_and_read_nothing(api, path):
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.connect(("127.0.0.1", api.port))
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


@pytest.mark.long
def test_a_gateway_bounds_its_pages_in_bytes_and_loses_no_item(deployment):
    names = list(map(str, range(520)))
    records = play([event for name in names for event in (start(name, labels=LABELS), finish(name, 0.5))], partitions=4)
    assert len(levels(records)) == len(names)
    publish_records(deployment, records)
    api = gateway(deployment)

    def first_page(path):
        return api.get(path, limit=500)

    with ThreadPoolExecutor(20) as pool:
        for path in ("/v1/decisions", "/v1/experiments", "/api/experiments"):
            assert all(page.ok() and len(page.text) < 2 * 2**20 for page in pool.map(first_page, [path] * 20))
    with ExitStack() as stack:
        waiting = [stack.enter_context(ask_and_read_nothing(api, "/v1/decisions?limit=500")) for _ in range(900)]
        assert {each.recv(12)[-3:] for each in waiting} <= {b"200", b"503"}
    assert api.running.peak_megabytes() < limit_in_megabytes("gateway") / 2

    eventually(lambda: first_page("/v1/decisions").status == 200)
    assert [each["experiment_id"] for each in api.all_of("/v1/decisions", limit=500)] == names
    assert [each["experiment_id"] for each in api.all_of("/v1/experiments", limit=500)] == names[::-1]
    assert api.get("/v1/experiments", format="csv").text.count("\n") == len(names) + 1
    older, offset = [], 0
    while offset is not None:
        page = api.get("/api/experiments", limit=500, offset=offset).ok()
        older, offset = older + page["items"], page["next_offset"]
    assert [each["experiment_id"] for each in older] == names
