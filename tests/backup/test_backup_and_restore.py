"""A backup under load, a restore into another cluster, and the readers that go on there."""

import gzip
import json
import shutil
import subprocess

import pytest

from processor import Client
from processor.backup.manifest import describe_file, read_whole_backup, write_manifest
from processor.common.folder_lock import holding
from processor.embedded.kafka_process import Broker
from processor.wire.partitioner import partition_for
from tests.support.deployment import COMMAND, Deployment, assert_one_clear_line, by_stream, eventually, fdrstream
from tests.support.engine import as_bytes, decisions, finish, play, serial, start
from tests.support.http import gateway
from tests.support.releases import Recording
from tests.support.scripts import AWKWARD, awkward_events, busy_script, weave
from tests.support.stopping import script_with_looks
from tests.support.webhooks import notify


def back_up(deployment, folder):
    result = deployment.command("backup", folder)
    assert result.returncode == 0, result.stderr
    return result


def named(items):
    return [(each["stream"], each["experiment_id"]) for each in items]


@pytest.fixture
def target(deployment):
    with Deployment(deployment.connection.brokers, deployment.folder) as target:
        yield target
    target.delete_topics()


@pytest.mark.long
def test_a_backup_under_load_gives_the_same_decisions_in_a_new_cluster_and_readers_go_on(
    deployment, receiver, tmp_path
):
    folder = tmp_path / "backup"
    script = weave([busy_script(1800), script_with_looks(20)])
    deployment.worker().wait_until_ready()
    old_notify = notify(deployment, receiver)
    with deployment.steady_input(script):
        for _ in range(3):
            before = deployment.processed()
            eventually(lambda before=before: deployment.processed() > before + 40)
            back_up(deployment, folder)
    deployment.settle()
    due = decisions(play(script))
    eventually(lambda: len(set(receiver.names())) == len(due))
    assert old_notify.interrupt() == 0
    # Both readers have taken some, and the last decisions come after `notify` has stopped.
    first_page = gateway(deployment).get("/v1/decisions", limit=100).ok()
    with Client(deployment.connection) as client, client.decisions("shipper") as feed:
        shipped = [next(feed) for _ in range(50)]
    unsent, lost = serial([1e-9], "unsent"), serial([1e-9], "lost")
    deployment.send(unsent)
    deployment.settle()
    assert "2 readers' positions" in back_up(deployment, folder).stdout
    assert len(read_whole_backup(folder).events) == 4
    deployment.send(lost)

    namespace = deployment.connection.namespace
    (tmp_path / "new").mkdir()
    with Broker(tmp_path / "new") as broker, Deployment(broker.address, tmp_path / "new", namespace=namespace) as new:
        result = new.command("restore", folder)
        assert f"and {len(due) + 1:,} decisions" in result.stdout, result.stderr
        assert by_stream(new.records()) == by_stream(play([*script, *unsent]))
        # As docs/recovery.md says: start the workers, send again what came since, and start each reader as before.
        new.worker()
        new.send([*unsent, *lost])
        new.settle()
        everything = sorted((each.stream, each.experiment_id) for each in decisions(play([*script, *unsent, *lost])))
        receiver.taken.clear()
        notify(new, receiver, "--from", "resume")
        eventually(lambda: len(receiver.taken) >= 2)
        assert sorted(receiver.names()) == [("lost", "1"), ("unsent", "1")]
        with Client(new.connection) as client, client.decisions("shipper", resume_only=True) as feed:
            shipped += [next(feed) for _ in everything[50:]]
        assert sorted((each.stream, each.experiment_id) for each in shipped) == everything
        api, page, fed = gateway(new), first_page, []
        while page["items"]:
            fed += named(page["items"])
            page = api.get("/v1/decisions", cursor=page["next_cursor"], limit=500).ok()
        assert sorted(fed) == everything == sorted(named(api.all_of("/v1/decisions", limit=500)))
        assert new.command("audit").returncode == 0


def test_refusals_forwarded_events_and_older_revisions_are_restored(deployment, target, tmp_path):
    deployment.partitions = target.partitions = 2
    Recording.of("0.1").restore(deployment)
    back_up(deployment, tmp_path / "backup")
    deployment.worker()
    deployment.send(weave([awkward_events(name) for name in AWKWARD]))
    deployment.write(deployment.topics.events, 1 - partition_for("misplaced", 2), as_bytes(start("a", "misplaced")))
    eventually(lambda: "misplaced" in by_stream(deployment.records()))
    deployment.settle()
    back_up(deployment, tmp_path / "backup")
    assert "Backed up 0 new events" in back_up(deployment, tmp_path / "backup").stdout
    for _ in range(2):
        result = target.command("restore", tmp_path / "backup")
        assert "Restore checked" in result.stdout, result.stderr
        assert len(target.records()) == len(deployment.records())
    assert {each.revision for each in target.records()} == {1, 3}
    assert_one_clear_line(deployment.command("restore", tmp_path / "backup"), "not from this source", "empty cluster")
    assert_one_clear_line(target.command("backup", tmp_path / "backup"), "backup of another", "new folder")


@pytest.fixture
def backed_up(deployment, tmp_path):
    worker = deployment.worker()
    for script in (serial([1e-9, 0.5]), serial([1e-9], "t")):
        deployment.send(script)
        deployment.settle()
        back_up(deployment, tmp_path / "backup")
    worker.interrupt()
    return tmp_path / "backup"


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) * 3 // 4] ^= 1
    path.write_bytes(data)


def test_a_damaged_or_incomplete_backup_is_refused_by_name(deployment, target, backed_up, tmp_path):
    assert "whole: 6 events" in fdrstream("restore", "--check", backed_up).stdout
    files = sorted(path.name for path in backed_up.iterdir() if path.name != "lock")
    assert len(files) == 5
    for name in files:
        for damage in (flip_a_bit, lambda path: path.write_bytes(path.read_bytes()[:-9]), lambda path: path.unlink()):
            folder = shutil.copytree(backed_up, tmp_path / "damaged", dirs_exist_ok=True)
            damage(folder / name)
            assert_one_clear_line(target.command("restore", folder), name)
        assert deployment.command("backup", folder).returncode == 2
    assert not target.cluster.partition_counts()


@pytest.mark.parametrize("change", [{"level": 0.0123}, {"outcome": "no-discovery"}])
def test_a_restore_that_gives_another_level_or_decision_fails(target, backed_up, change):
    manifest = read_whole_backup(backed_up)
    path = backed_up / manifest.records[1].name
    lines = [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]
    next(record for _, _, record in lines if record["type"] == "decision").update(change)
    path.write_bytes(gzip.compress("\n".join(map(json.dumps, lines)).encode()))
    manifest.records[1] = describe_file(path, lines=len(lines))
    write_manifest(backed_up, manifest)
    result = target.command("restore", backed_up)
    assert result.returncode == 2 and "differ for the stream 't', in its decisions" in result.stderr


_KILLED_AT_A_RENAME = """
import os, pathlib, signal, sys
from processor.cli import main

renames, rename = int(sys.argv.pop(1)), pathlib.Path.replace

def killing(*paths):
    global renames
    if (renames := renames - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(*paths)

pathlib.Path.replace = killing
main()
"""


def test_a_run_that_is_killed_at_any_step_leaves_the_backup_as_it_was(deployment, target, backed_up, tmp_path):
    deployment.worker()
    deployment.send([start("a", "u"), finish("a", 1e-9, "u")])
    deployment.settle()
    for folder, before in ((backed_up, "whole: 6 events"), (tmp_path / "first", "first run did not finish")):
        for renames in range(3):
            killed = deployment.spawn([COMMAND[0], "-c", _KILLED_AT_A_RENAME, renames, "backup", folder])
            assert killed.process.wait(120) == -9, killed.log
            checked = fdrstream("restore", "--check", folder)
            assert before in checked.stdout + checked.stderr
        assert "holds 8 events" in back_up(deployment, folder).stdout
    assert "same 4 levels and 4 decisions" in target.command("restore", backed_up).stdout


def test_a_folder_that_is_busy_or_not_ours_is_refused_and_unanswered_input_is_told(deployment, backed_up, tmp_path):
    with holding(backed_up, if_taken=""):
        assert_one_clear_line(deployment.command("backup", backed_up), "another backup is writing")
    assert_one_clear_line(deployment.command("backup", tmp_path), "choose an empty folder")
    deployment.send([start("unanswered")])
    assert "up to 1 input had no answer yet" in back_up(deployment, backed_up).stderr
    export = subprocess.check_output(["gzip", "-dc", *sorted(backed_up.glob("*-events.jsonl.gz"))], text=True)
    assert fdrstream("run", "-", "--format", "jsonl", input=export).stdout.count('"type":"decision"') == 3
