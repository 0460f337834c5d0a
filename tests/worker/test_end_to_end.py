"""The worker on real Kafka gives the records that the engine alone gives."""

import json
import signal

import psutil
import pytest
from aiokafka.partitioner import murmur2 as aiokafka_murmur2

from processor.cluster.sending import new_producer
from processor.procedures.catalogue import CATALOGUE
from processor.wire.event_codec import decode_event, encode_event
from processor.wire.partitioner import murmur2
from processor.wire.record_codec import decode_record
from processor.worker.metrics import MAX_STREAM_SERIES
from tests.support.deployment import COMMAND, by_stream, eventually, fdrstream, fetch
from tests.support.engine import as_bytes, decisions, finish, notices, play, serial, start
from tests.support.margins import ALL_WORKED_MARGINS, WORKED_MARGINS
from tests.support.plans import PLAN_RULES, WORKED, planned_script, worked_events
from tests.support.scripts import AWKWARD, awkward_events, busy_script, rule_script, weave
from tests.support.stopping import ALL_WORKED_LOOKS, assert_the_worked_looks


def test_every_script_and_rule_across_a_restart_and_an_audit(deployment):
    extras = [
        rule_script("lord++", 1, params={"retest_after": 2, "fdp_epsilon": 0.1}, stream="retests"),
        rule_script("weighted-lord", 1, params={"abstain": True, "decay": 0.7}, stream="abstains"),
        *(rule_script(name, 1, params={"bound": 60}, stream=f"bounded {name}") for name in CATALOGUE),
    ]
    extras += [planned_script(name, 0, 15) for name in PLAN_RULES]
    in_avro = [[encode_event(decode_event(as_bytes(event))) for event in rule_script(name, 0)] for name in CATALOGUE]
    script = weave([*map(awkward_events, AWKWARD), *in_avro, *extras])
    for part in (script[: len(script) // 2], script[len(script) // 2 :]):
        worker = deployment.worker()
        deployment.send(part)
        deployment.settle()
        assert worker.interrupt() == 0
    deployment.assert_exactly(script)
    assert deployment.command("audit").returncode == 0
    # An auditor takes the log away.
    log = deployment.folder / "log.jsonl"
    log.write_text(deployment.command("tail", "events", "--no-follow").stdout)
    replayed = [
        json.loads(line) for line in fdrstream("run", log, "--format", "jsonl", "--partitions", 4).stdout.splitlines()
    ]
    published = [
        json.loads(line) for line in deployment.command("tail", "decisions", "--no-follow").stdout.splitlines()
    ]
    assert len(published) == len(decisions(play(script)))
    assert sorted(map(json.dumps, published)) == sorted(
        json.dumps(each) for each in replayed if each["type"] == "decision"
    )


@pytest.mark.parametrize("output_format", ["avro", "json"])
def test_the_worked_examples_through_a_worker_and_through_run(deployment, output_format):
    script = [event for name in WORKED for event in worked_events(name)] + ALL_WORKED_MARGINS
    deployment.worker("--output-format", output_format)
    deployment.send(
        script if output_format == "json" else [encode_event(decode_event(as_bytes(each))) for each in script]
    )
    deployment.settle()
    published = deployment.command("tail", "decisions", "--no-follow").stdout
    alone = fdrstream("run", "-", "--format", "jsonl", input="\n".join(map(json.dumps, script))).stdout
    due = {
        name: (pytest.approx(p_value, rel=1e-9), winner)
        for name, (_, p_value, winner) in (WORKED | WORKED_MARGINS).items()
    }
    for lines in (published, alone):
        found = [record for record in map(json.loads, lines.splitlines()) if record["type"] == "decision"]
        assert {record["stream"]: (record["p_value"], record.get("winner")) for record in found} == due
    assert deployment.command("audit").returncode == 0


@pytest.mark.parametrize("output_format", ["avro", "json"])
def test_the_worked_looks_through_a_worker_a_rebuild_and_run(deployment, output_format):
    worker = deployment.worker("--output-format", output_format)
    events = ALL_WORKED_LOOKS
    if output_format == "avro":
        events = [encode_event(decode_event(as_bytes(each))) for each in events]
    deployment.send(events[:2])
    deployment.settle()
    worker.interrupt()
    deployment.delete_topic(deployment.topics.changelog)
    assert deployment.command("rebuild").returncode == 0
    worker = deployment.worker()
    deployment.send(events[2:])
    deployment.settle()
    published = "".join(deployment.command("tail", name, "--no-follow").stdout for name in ("updates", "decisions"))
    as_lines = "\n".join(map(json.dumps, ALL_WORKED_LOOKS))
    alone = fdrstream("run", "-", "--format", "jsonl", "--updates", input=as_lines).stdout
    for lines in (published, alone):
        assert_the_worked_looks([decode_record(line.encode()) for line in lines.splitlines()])
    without = fdrstream("run", "-", "--format", "jsonl", input=as_lines).stdout.splitlines()
    assert without == [line for line in alone.splitlines() if '"type":"progress"' not in line]
    assert deployment.command("audit").returncode == 0
    eventually(lambda: worker.metric("fdrstream_advice_total", advice="stop-harm") == 1)
    assert "Stop: treatment is clearly worse on purchase." in deployment.command("show", "harm", "a").stdout


def test_upworthy(deployment, upworthy):
    expected = {"ledger": 1538, "saffron": 996, "lord++": 933, "addis": 833}
    deployment.worker()
    for name in expected:
        assert (
            deployment.command(
                "publish", upworthy, "--stream", name, *(["--procedure", name] * (name != "ledger"))
            ).returncode
            == 0
        )
    deployment.settle()
    for name, count in expected.items():
        published = deployment.command("tail", "decisions", "--no-follow", "--stream", name).stdout.splitlines()
        alone = fdrstream(
            "run", upworthy, "--stream", name, "--procedure", name, "--format", "jsonl"
        ).stdout.splitlines()
        sides = [[json.loads(line) | {"partition": 0, "offset": 0} for line in lines] for lines in (published, alone)]
        assert sides[0] == [record for record in sides[1] if record["type"] == "decision"]
        assert (len(published), sum(record["outcome"] == "discovery" for record in sides[0])) == (3824, count)


def test_a_new_user_publishes_first_and_gets_json(deployment):
    publisher = deployment.spawn(
        [*COMMAND, "publish", "example:stampede", "--procedure", "saffron", "--set", "bound=20"]
    )
    tail = deployment.spawn([*COMMAND, "tail", "decisions"])
    worker = deployment.spawn([*COMMAND, "worker", "--web-port", 0, "--output-format", "json", "--log-format", "json"])
    assert publisher.process.wait(60) == 0
    eventually(lambda: tail.log.count("\n") == 7)
    alone = fdrstream(
        "run", "example:stampede", "--procedure", "saffron", "--set", "bound=20", "--format", "jsonl"
    ).stdout
    assert tail.log.splitlines() == [line for line in alone.splitlines() if '"type":"decision"' in line]
    deployment.partitions = 8
    assert [
        message.value().decode() for message in deployment.messages(deployment.topics.decisions)
    ] == tail.log.splitlines()
    assert set(deployment.cluster.partition_counts().values()) == {8}
    assert not [
        each
        for process in [psutil.Process(worker.process.pid), *worker.children()]
        for each in process.net_connections()
        if each.status == "LISTEN"
    ]
    assert deployment.command("audit").returncode == 0
    assert (tail.interrupt(), worker.interrupt()) == (0, 0)
    assert [json.loads(line)["level"] for line in worker.log.splitlines()] == ["info"]


def test_misplaced_events_are_forwarded_once_and_share_one_budget(deployment):
    worker = deployment.worker()
    script = serial([1e-9, 0.5, 0.001] * 4, "checkout")
    home = play(script[:1], partitions=4)[0].partition
    for place, event in enumerate(script):
        deployment.write(deployment.topics.events, place % 4, as_bytes(event), key=(None, b"other")[place % 2])
        deployment.settle()
        if place == 11:
            worker.interrupt()
            worker = deployment.worker()
    records = deployment.records()
    assert (by_stream(records), notices(records)) == (by_stream(play(script)), [])
    assert {record.partition for record in records} == {home}
    eventually(lambda: worker.metric("fdrstream_forwarded_events_total") == 9)
    assert [
        json.loads(line)["type"] for line in deployment.command("tail", "events", "--no-follow").stdout.splitlines()
    ] == [event["type"] for event in script]
    report = json.loads(deployment.command("audit", "--format", "json").stdout)
    assert (report["agrees"], report["forwarded"]) == (True, 18)
    copy = next(message for message in deployment.messages(deployment.topics.events) if message.headers())
    deployment.write(deployment.topics.events, home, copy.value(), copy.key(), headers=copy.headers())
    assert "not each forwarded exactly once" in deployment.command("audit").stdout


def test_compressed_input(deployment):
    deployment.worker()
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        producer = new_producer(deployment.connection, {"compression.type": codec})
        for event in serial([0.5] * 50, codec):
            producer.produce(deployment.topics.events, as_bytes(event), codec.encode())
        producer.flush()
    deployment.settle()
    assert len(decisions(deployment.records())) == 200
    assert len(deployment.messages(deployment.topics.events)) == 400  # librdkafka's murmur2 agrees with ours.


def test_the_partitioner_is_javas():
    for key in (b"", b"a", b"ab", b"abc", b"checkout", "größe".encode(), bytes(range(255))):
        assert murmur2(key) == aiokafka_murmur2(key) & 0xFFFFFFFF


def test_metrics_and_several_processes(deployment):
    hostile = 'a"} 1\n# TYPE x\\'
    script = [
        *(start("a", f"stream-{n}") for n in range(900)),
        *serial([1e-9, 0.5], hostile),
        finish("a", 7, hostile),
        b"junk",
    ]
    worker = deployment.worker("--processes", 2)
    eventually(
        lambda: worker.ready() and len({s.labels["process"] for s in worker.samples("fdrstream_state_keys")}) == 2
    )
    deployment.send(script[:900])
    deployment.settle()  # Or another partition's 200 streams could come later, and push the last one out.
    deployment.send(script[900:])
    deployment.assert_exactly(script)
    eventually(lambda: worker.metric("fdrstream_events_total") == len(script) and worker.metric("fdrstream_lag") == 0)
    assert worker.metric("fdrstream_levels_total") == 902
    assert [worker.metric("fdrstream_decisions_total", outcome=name) for name in ("discovery", "no-discovery")] == [
        1,
        1,
    ]
    assert [worker.metric("fdrstream_notices_total", code=name) for name in ("invalid", "malformed", "held")] == [
        1,
        1,
        0,
    ]
    assert worker.metric("fdrstream_stream_wealth", stream=hostile) == decisions(play(script))[-1].wealth
    assert len(worker.samples("fdrstream_stream_wealth")) == 2 * MAX_STREAM_SERIES
    assert worker.metric("fdrstream_commit_seconds_count") > 0 < worker.metric("fdrstream_recovery_seconds")
    assert [fetch(worker.url + path)[0] for path in ("/healthz", "/table/", "/")] == [200, 404, 404]
    assert deployment.command("worker", "--web-port", worker.url.rpartition(":")[2]).stderr.count("--web-port") == 1


def test_the_parent_restarts_its_child_and_leaves_no_orphan(deployment):
    script = busy_script(1200)
    worker = deployment.worker().wait_until_ready()
    with deployment.steady_input(script):
        eventually(deployment.processed)
        (first,) = worker.children()
        first.send_signal(signal.SIGKILL)
        eventually(lambda: worker.metric("fdrstream_restarts_total") == 1 and worker.ready())
    deployment.assert_exactly(script)
    (second,) = worker.children()
    worker.process.kill()
    eventually(lambda: not second.is_running() or second.status() == psutil.STATUS_ZOMBIE, 10)
