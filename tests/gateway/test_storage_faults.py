"""The read model's disk is full, or its file is damaged."""

import resource
import sqlite3
from contextlib import closing

import psutil
import pytest

from processor.gateway.model.database import FILE_NAME
from tests.support.deployment import assert_one_clear_line, eventually
from tests.support.engine import levels, play, serial
from tests.support.http import gateway, publish_records

TESTS = 1500


def no_room():
    """Mounting a small disk needs root. Under this limit every write to a file fails too."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))


def test_a_start_with_no_room_is_not_blamed_on_another_gateway(deployment, tmp_path):
    deployment.cluster.create_topics(deployment.partitions)
    flags = ("gateway", "--port", 0, "--data", tmp_path / "data")
    result = deployment.command(*flags, preexec_fn=no_room)
    assert_one_clear_line(result, "cannot keep the read model", "disk")
    gateway(deployment, *flags[-2:])
    assert_one_clear_line(deployment.command(*flags), "another gateway is using")


def test_with_no_room_a_write_gets_the_true_cause_and_room_mends_it(deployment, tmp_path):
    deployment.worker().wait_until_ready()
    api = gateway(deployment, "--data", tmp_path / "data", "--timeout", 15)
    eventually(lambda: api.start("s", "before").status == 200)
    process = psutil.Process(api.running.process.pid)
    process.rlimit(psutil.RLIMIT_FSIZE, (4096, psutil.RLIM_INFINITY))
    api.start("s", "under way").assert_problem(504, "no-answer", "cannot write its read model", "disk")
    api.start("s", "refused").assert_problem(503, "unavailable", "cannot write its read model", "nothing was done")
    for probe in ("/readyz", "/readyz/reads"):
        assert api.get(probe).status == 503 and "cannot write its read model" in api.get(probe).text
    process.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY, psutil.RLIM_INFINITY))
    api.running.wait_until_ready()
    eventually(lambda: api.start("s", "after").status == 200)
    assert [each.experiment_id for each in levels(deployment.records())] == ["before", "under way", "after"]
    assert len(api.all_of("/v1/experiments")) == 3


def spoil(path, table):
    with closing(sqlite3.connect(path)) as sql:
        sql.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        (root,) = sql.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
        (size,) = sql.execute("PRAGMA page_size").fetchone()
    with path.open("r+b") as file:
        file.seek(size * (root - 1))
        file.write(b"\xff" * size)


@pytest.mark.parametrize(("table", "while_it_runs"), [("decisions", False), ("streams", False), ("decisions", True)])
def test_a_damaged_file_is_reported_and_filled_again(deployment, tmp_path, table, while_it_runs):
    publish_records(deployment, play(serial([0.5] * TESTS), partitions=4))
    api = gateway(deployment, "--data", tmp_path / "data")
    cursor = api.get("/v1/decisions", limit=500).ok()["next_cursor"]
    if while_it_runs:
        spoil(tmp_path / "data" / FILE_NAME, table)
        refusal = eventually(lambda: (reply := api.get("/v1/decisions")).status != 200 and reply)
        refusal.assert_problem(503, "unavailable")
    else:
        api.running.interrupt()
        spoil(tmp_path / "data" / FILE_NAME, table)
        api = gateway(deployment, "--data", tmp_path / "data")
    eventually(lambda: "is damaged" in api.running.log and "filled again" in api.running.log)
    eventually(lambda: api.get("/v1/decisions", cursor=cursor).status == 200 and api.running.ready())
    assert api.get("/v1/decisions", cursor=cursor).ok()["items"][0]["index"] == 501
    assert len(api.all_of("/v1/decisions", limit=500)) == TESTS
    assert api.get("/v1/experiments", format="csv").text.count("\n") == TESTS + 1
    assert "Traceback" not in api.running.log
