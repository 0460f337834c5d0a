"""An input on which the engine raises stops its own partition, and nothing else."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from processor import Client, Refused
from processor.audit.verify import audit
from processor.common.store import FORMAT_VERSION
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import decode_record
from tests.support.deployment import Deployment, assert_one_clear_line, by_stream, eventually, fdrstream
from tests.support.engine import decisions, finish, gist, notices, play, serial, start
from tests.support.faulty_worker import poison

HOME = partition_for("s", 4)
OTHER = next(name for name in "abcdefg" if partition_for(name, 4) != HOME)
BEFORE = serial([1e-9, 0.5])
AFTER = [start("later"), finish("later", 1e-9)]


def paused_at(worker):
    return [sample.labels for sample in worker.samples("fdrstream_paused") if sample.value]


def test_a_partition_pauses_is_named_and_goes_on_once_the_input_is_set_aside(deployment, monkeypatch):
    deployment.send([*BEFORE, start("poison"), *AFTER])
    worker = deployment.faulty_worker("poison")
    (labels,) = eventually(lambda: paused_at(worker))
    assert labels == {"partition": str(HOME), "stream": "s", "offset": "4", "process": "0"}
    status, body = worker.probe("/readyz")
    assert (status, worker.probe("/healthz")[0]) == (503, 200)
    for text in (body, worker.log):
        assert f"partition {HOME} is paused at offset 4" in text and "stream 's'" in text and "OverflowError" in text
        assert f"fdrstream set-aside {HOME}:4" in text
    with Client(deployment.connection) as client:
        assert client.start(OTHER, "a").index == 1
    assert by_stream(deployment.records())["s"] == by_stream(play(BEFORE))["s"]
    assert "has processed the last 3 inputs" in deployment.command("audit").stdout

    assert_one_clear_line(deployment.command("set-aside", f"{HOME}:5"), "not paused at offset 5")
    assert_one_clear_line(deployment.command("set-aside", f"{HOME}:3"), "its answer stands")
    assert "is set aside" in deployment.command("set-aside", f"{HOME}:4").stderr
    deployment.settle()
    eventually(lambda: worker.ready() and not paused_at(worker))
    published = deployment.records()
    assert by_stream(published)["s"] == by_stream(play(BEFORE + AFTER))["s"]
    assert [(each.code, each.experiment_id, each.offset) for each in notices(published)] == [("set-aside", "poison", 4)]
    assert worker.interrupt() == 0 and "ended with status" not in worker.log

    # An audit with the same fault sees it for itself. A mended one must be told.
    with monkeypatch.context() as same_release:
        poison(same_release.setattr)
        report = audit(deployment.cluster)
    assert report.agrees and [each.set_aside for each in report.streams if each.stream == "s"] == [[4]]
    accept = ("--accept-refusal", f"{HOME}:4")
    doubted = deployment.command("audit")
    assert doubted.returncode == 1 and " ".join(accept) in doubted.stdout
    accepted = deployment.command("audit", *accept)
    assert accepted.returncode == 0 and "set aside: input offsets 4" in accepted.stdout

    # Every replay follows it.
    assert deployment.command("rebuild", *accept).returncode == 0
    log = deployment.command("tail", "events", "--no-follow").stdout
    lines = fdrstream("run", "-", "--format", "jsonl", input=log).stdout.splitlines()
    replayed = [decode_record(line.encode()) for line in lines]
    assert (by_stream(replayed), list(map(gist, notices(replayed)))) == (by_stream(published), ["set-aside"])
    with Deployment(deployment.connection.brokers, deployment.folder, partitions=5) as copy:
        flags = ("--to-namespace", copy.connection.namespace, "--partitions", 5)
        assert " ".join(accept) in deployment.command("copy", *flags).stderr
        assert deployment.command("copy", *flags, *accept).returncode == 0
        assert by_stream(copy.records()) == by_stream(published)
        streams = json.loads(copy.command("audit", "--format", "json").stdout)["streams"]
        assert sum(len(stream["set_aside"]) for stream in streams) == 1


def test_a_request_survives_a_restart_and_two_faults_need_two(deployment):
    deployment.send([start("poison"), start("a"), finish("poison", 0.5), finish("a", 1e-9)])
    assert "is stored" in deployment.command("set-aside", f"{HOME}:0", "--wait", 0).stderr
    worker = deployment.faulty_worker("poison")
    eventually(lambda: [each["offset"] for each in paused_at(worker)] == ["2"])
    assert deployment.command("set-aside", f"{HOME}:2").returncode == 0
    deployment.settle()
    assert sorted(map(gist, deployment.records())) == ["discovery", "level", "set-aside", "set-aside"]


def test_a_request_cannot_hide_an_input_that_a_worker_can_answer(deployment):
    deployment.send([finish("a", 0.9), start("a"), finish("a", 1e-9)])
    assert deployment.command("set-aside", f"{HOME}:0", "--wait", 0).returncode == 0
    deployment.worker()
    deployment.settle()
    assert [each.outcome for each in decisions(deployment.records())] == ["no-discovery"]
    assert deployment.command("audit").returncode == 0


def test_a_damaged_row_pauses_its_partition_and_a_rebuild_mends_it(deployment):
    first = deployment.worker()
    deployment.send([start("a")])
    deployment.settle()
    first.interrupt()
    deployment.write(deployment.topics.changelog, HOME, bytes([FORMAT_VERSION]) + b"junk", b"s\xffrow/a")
    deployment.send([finish("a", 1e-9)])
    worker = deployment.worker()
    eventually(lambda: paused_at(worker))
    with Client(deployment.connection) as client:
        assert client.start(OTHER, "a").index == 1
    worker.interrupt()
    assert "fdrstream rebuild" in deployment.command("audit").stdout
    assert deployment.command("rebuild").returncode == 0
    deployment.worker()
    deployment.settle()
    assert [each.outcome for each in decisions(deployment.records())] == ["discovery"]


def test_a_caller_learns_that_its_event_was_set_aside(deployment):
    worker = deployment.faulty_worker("poison").wait_until_ready()
    with Client(deployment.connection) as client, ThreadPoolExecutor() as pool:
        call = pool.submit(client.start, "s", "poison", timeout=90)
        eventually(lambda: paused_at(worker))
        deployment.command("set-aside", f"{HOME}:0")
        with pytest.raises(Refused, match="set-aside"):
            call.result()


def test_a_batch_ends_at_its_deadline_however_few_events_it_has(deployment):
    script = [start(n) for n in range(10)]
    deployment.send(script)
    worker = deployment.faulty_worker("slow")
    deployment.assert_exactly(script)
    eventually(lambda: worker.metric("fdrstream_events_total") == 10)
    assert worker.metric("fdrstream_commit_seconds_count") >= 5  # Two events take longer than a batch may.
