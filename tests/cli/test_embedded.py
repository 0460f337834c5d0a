"""The demo and the embedded broker."""

import functools
import http.server
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from processor.cluster.broker import free_port
from processor.cluster.jars import cache_folder, class_path, listed_jars
from tests.support.site import COMMAND, Site, assert_one_clear_line, eventually, fdrstream, fetch


def test_demo_shows_why_the_product_exists_and_cleans_up(tmp_path):
    result = fdrstream("demo", environment={"TMPDIR": str(tmp_path)})
    assert result.returncode == 0, result.stderr
    table = re.findall(r"([\d,]+) +([\d,]+) +([\d,]+) +\d+%$", result.stdout, re.MULTILINE)
    naive, careful, ours = ([int(cell.replace(",", "")) for cell in row] for row in table)
    assert re.search("helps +does nothing +harms", result.stdout)
    assert naive[1] > 10 * ours[1] > 0 and naive[2] > 10 * ours[2]
    assert ours[0] / sum(ours) >= 0.95 > careful[0] / sum(careful)
    assert int(re.search(r"up to ([\d,]+) at once", result.stdout)[1].replace(",", "")) > 1000
    assert "Audit passed" in result.stdout.splitlines()[-1] and len(result.stdout.splitlines()) <= 24
    assert not list(tmp_path.glob("fdrstream-*"))


@pytest.mark.parametrize("moment", ["starting", "serving"])
def test_ctrl_c_leaves_no_process(tmp_path, moment):
    with Site("127.0.0.1:1", tmp_path) as site:
        port = free_port()
        demo = site.spawn([*COMMAND, "demo", "example:stampede", "--serve", "--port", port], port)
        if moment == "serving":
            eventually(lambda: "Ctrl-C" in demo.log and '"tests":7' in fetch(demo.url + "/api/streams")[1])
        children = eventually(demo.children)
        assert demo.interrupt() == (0 if moment == "serving" else 130)
        assert psutil.wait_procs(children, 5)[1] == []
        assert "Traceback" not in demo.log


def test_the_brokers_data_opens_again(tmp_path):
    port, data = free_port(), tmp_path / "dätä 😀"
    with Site(f"127.0.0.1:{port}", tmp_path, partitions=1) as site:
        for expected in (1, 2):
            broker = site.spawn([*COMMAND, "broker", "--port", port, "--data", data])
            eventually(lambda broker=broker: "ready" in broker.log, what=lambda broker=broker: broker.log)
            site.restore(site.topics.events, [(0, None, b"kept")])
            assert len(site.messages(site.topics.events)) == expected
            assert {each.laddr.ip for each in broker.children()[0].net_connections()} == {"127.0.0.1"}
            assert broker.interrupt() == 0


def test_a_port_that_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_one_clear_line(fdrstream("broker", "--port", port, "--data", tmp_path), f"port {port} is taken")


def test_an_unreachable_broker():
    commands = (
        ["worker", "--web-port", 0],
        ["publish", "example:stampede"],
        ["tail", "decisions"],
        ["audit"],
        ["dashboard"],
        ["rebuild"],
    )
    with socket.socket() as closed, ThreadPoolExecutor(len(commands)) as pool:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for result in pool.map(lambda command: fdrstream(*command, "--brokers", address), commands):
            assert_one_clear_line(result, f"cannot reach Kafka at {address}")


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
