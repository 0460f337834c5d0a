"""The embedded broker."""

import functools
import http.server
import socket
import threading

import pytest

from processor.embedded.jars import cache_folder, class_path, listed_jars
from processor.embedded.kafka_process import free_port
from tests.support.deployment import COMMAND, Deployment, assert_one_clear_line, eventually, fdrstream


@pytest.mark.broker
def test_the_brokers_data_opens_again(tmp_path):
    port, data = free_port(), tmp_path / "dätä 😀"
    with Deployment(f"127.0.0.1:{port}", tmp_path, partitions=1) as deployment:
        for expected in (1, 2):
            broker = deployment.spawn([*COMMAND, "broker", "--port", port, "--data", data])
            eventually(lambda broker=broker: "ready" in broker.log, what=lambda broker=broker: broker.log)
            deployment.restore(deployment.topics.events, [(0, None, b"kept")])
            assert len(deployment.messages(deployment.topics.events)) == expected
            assert {each.laddr.ip for each in broker.children()[0].net_connections()} == {"127.0.0.1"}
            assert broker.interrupt() == 0


def test_a_port_that_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_one_clear_line(fdrstream("broker", "--port", port, "--data", tmp_path), f"port {port} is taken")


@pytest.mark.broker
def test_jars_come_from_a_mirror_and_are_verified(tmp_path, monkeypatch):
    class_path()
    mirror, cache = tmp_path / "mirror", tmp_path / "cache"
    for jar in listed_jars():
        path = mirror / jar.group.replace(".", "/") / jar.name / jar.version / jar.file_name
        path.parent.mkdir(parents=True)
        path.symlink_to(cache_folder() / "jars" / jar.file_name)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=mirror)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        settings = {"FDRSTREAM_CACHE": str(cache), "FDRSTREAM_MAVEN_MIRROR": f"http://127.0.0.1:{server.server_port}"}
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        steps = []
        assert (
            class_path(lambda done, total: steps.append(done / total)).count(str(cache))
            == len(steps)
            == len(listed_jars())
        )
        (cache / "jars" / path.name).write_bytes(b"damaged")
        path.unlink()
        broker = ("broker", "--port", 0, "--data", tmp_path / "data")
        assert_one_clear_line(
            fdrstream(*broker, environment=settings), f"could not download {path.name}", "FDRSTREAM_JARS"
        )
        path.write_bytes(b"forged")
        assert_one_clear_line(fdrstream(*broker, environment=settings), path.name, "SHA-256")
        assert_one_clear_line(fdrstream(*broker, environment={"FDRSTREAM_JARS": str(cache / "jars")}), path.name)
        server.shutdown()
