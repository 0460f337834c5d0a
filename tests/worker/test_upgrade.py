"""What a release stored opens under this one, with its own results, and the release's programs go on working."""

import json

import pytest
from msgspec.structs import replace

from processor import Client
from processor.cluster.partitioner import partition_for
from processor.embedded.broker import Broker
from processor.engine.revisions import REVISION
from processor.wire.records import avro_encoder, decode_record, to_json
from tests.support.deployment import Deployment, assert_same_but_for_rounding, by_stream, eventually, fdrstream
from tests.support.engine import FIXTURES, as_bytes, decisions, finish, levels, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment, rate_look
from tests.support.releases import FIRST_RELEASE, RECORDINGS, Recording

WITH_LOOKS = Recording(FIXTURES / f"release-{FIRST_RELEASE}")
# The first release made a discovery of this, at p = 6e-17.
NEW_LOOKS = [
    start("new", "rare", sequential={"effect_scale": 0.002}),
    rate_look("new", (0, 500), (95, 9500), "rare"),
    finish("new", stream="rare"),
]


@pytest.fixture
def old_deployment(kafka, tmp_path):
    with Deployment(kafka, tmp_path, partitions=2) as deployment:
        WITH_LOOKS.restore(deployment)
        yield deployment


def go_on(deployment, recording):
    """Send what the release itself was sent next, and return the worker."""
    worker = deployment.worker()
    deployment.restore(deployment.topics.events, recording.messages("later events"))
    deployment.settle()
    return worker


def rare(deployment):
    return {each.experiment_id: each for each in decisions(deployment.records()) if each.stream == "rare"}


def assert_audit_passes(deployment):
    result = deployment.command("audit", "--format", "json")
    assert result.returncode == 0, deployment.command("audit").stdout + result.stderr
    streams = json.loads(result.stdout)["streams"]
    assert not any(stream["accepted_now"] for stream in streams)
    return {stream["stream"]: stream["revisions"] for stream in streams}


def outcomes(deployment):
    return sorted([each.stream, each.experiment_id, each.outcome] for each in decisions(deployment.records()))


@pytest.mark.parametrize("folder", RECORDINGS, ids=lambda path: path.name)
def test_what_a_release_stored_opens_and_goes_on(kafka, tmp_path, folder):
    recording = Recording(folder)
    with Deployment(kafka, tmp_path, partitions=2) as deployment:
        recording.restore(deployment)
        assert_audit_passes(deployment)
        go_on(deployment, recording)
        assert_audit_passes(deployment)
        assert outcomes(deployment) == [each for each in recording.stored["all outcomes"] if each[0] != "misplaced"]


def test_an_old_log_rebuilds_and_each_experiment_keeps_the_revision_of_its_start(old_deployment):
    old_deployment.delete_topic(old_deployment.topics.changelog)
    assert old_deployment.command("rebuild").returncode == 0
    go_on(old_deployment, WITH_LOOKS)
    old_deployment.send(NEW_LOOKS)
    old_deployment.settle()
    found = rare(old_deployment)
    for _, key, value in WITH_LOOKS.messages("all decisions"):
        if key == b"rare":
            due = decode_record(value)
            assert replace(found[due.experiment_id], revision=1, offset=due.offset) == due
    assert (found["wrong"].revision, found["wrong"].p_value) == (1, pytest.approx(6.5e-17, rel=0.01, abs=0))
    assert (found["still running"].revision, found["still running"].outcome) == (REVISION, "discovery")
    assert (found["new"].outcome, found["new"].p_value) == ("no-discovery", pytest.approx(0.7193273875))
    assert assert_audit_passes(old_deployment)["rare"] == [1, REVISION]


def test_an_export_and_a_copy_give_an_old_logs_own_results(old_deployment):
    go_on(old_deployment, WITH_LOOKS)
    old_deployment.send(NEW_LOOKS + experiment(GUARDED, GREEN_HELD_BACK, "planned", "rare"))
    old_deployment.settle()
    published = old_deployment.records()
    log = old_deployment.command("tail", "events", "--no-follow").stdout
    replayed = fdrstream("run", "-", "--format", "jsonl", "--partitions", 2, input=log).stdout.splitlines()
    assert_same_but_for_rounding([decode_record(line.encode()) for line in replayed], published)
    with Deployment(old_deployment.connection.brokers, old_deployment.folder, partitions=3) as copy:
        copy.worker()
        assert copy.command("publish", "-", input=log).returncode == 0
        copy.settle()
        assert_same_but_for_rounding(copy.records(), published)
        assert len(copy.records()) == len(published)
        assert assert_audit_passes(copy)["rare"] == [1, REVISION]
        assert sorted(copy.command("tail", "events", "--no-follow").stdout.splitlines()) == sorted(log.splitlines())
    with Deployment(old_deployment.connection.brokers, old_deployment.folder, partitions=5) as copy:
        result = old_deployment.command("copy", "--to-namespace", copy.connection.namespace, "--partitions", 5)
        assert result.returncode == 0, result.stderr
        assert_same_but_for_rounding(copy.records(), published)


@pytest.mark.broker
def test_the_embedded_brokers_data_opens_and_goes_on(tmp_path):
    with (
        Broker(WITH_LOOKS.unpack_broker(tmp_path / "data")) as broker,
        Deployment(broker.address, tmp_path, partitions=2, namespace="") as deployment,
    ):
        assert_audit_passes(deployment)
        go_on(deployment, WITH_LOOKS)
        assert_audit_passes(deployment)
        assert outcomes(deployment) == WITH_LOOKS.stored["all outcomes"]
        assert len([each for each in levels(deployment.records()) if each.stream == "misplaced"]) == 1


def test_a_forged_record_cannot_bring_the_old_looks_back(deployment):
    worker = deployment.worker()
    deployment.send([start("first", "rare"), NEW_LOOKS[0]])
    deployment.settle()
    worker.interrupt()
    first, second = deployment.records()
    deployment.delete_topic(deployment.topics.levels)
    forged = map(avro_encoder(), (first, replace(second, revision=1)))
    deployment.restore(deployment.topics.levels, [(first.partition, b"rare", value) for value in forged])
    result = deployment.command("audit")
    assert result.returncode == 1 and "experiment new" in result.stdout and "differs in revision" in result.stdout


def test_the_released_worker_hands_over_and_then_stops_at_newer_state(deployment, release):
    old = deployment.worker(command=release.command)
    deployment.send([start("a", sequential={"effect_scale": 0.002})])
    deployment.settle()
    old.interrupt()
    new = deployment.worker()
    deployment.send([rate_look("a", (0, 500), (95, 9500))])
    deployment.settle()
    new.interrupt()
    deployment.send([start("b")])
    last_words = deployment.worker(command=release.command).last_words()
    assert "newer release" in last_words and "upgrade" in last_words
    assert [(each.experiment_id, each.revision) for each in by_stream(deployment.records())["s"]] == [
        ("a", 1),
        ("a", 2),
    ]
    assert_audit_passes(deployment)


RELEASED_PROGRAM = """
from processor import Client

with Client() as client:
    client.configure("old", "saffron")
    client.start("old", "a", labels={"team": "pay"})
    print(client.finish("old", "a", 1e-6).outcome, client.finish("old", "a", 1e-6).outcome)
    client.start("old", "b", sequential={"effect_scale": 0.5})
    arm = {"count": 50, "mean": 0.0, "variance": 1.0}
    print(client.observe("old", "b", arm, arm).outcome, client.finish("old", "b").outcome)
    client.start("old", "c")
    print(client.abandon("old", "c").outcome)
    with client.decisions("shipper", stream="old") as feed:
        print(*(next(feed).experiment_id for _ in range(3)))
"""


@pytest.mark.parametrize("output_format", ["avro", "json"])
def test_the_released_client_reads_every_stream_that_uses_nothing_new(deployment, release, output_format):
    deployment.partitions = 1  # So that it must read past the planned experiment's records.
    deployment.worker("--output-format", output_format)
    with Client(deployment.connection) as client:
        client.start("new", "a", **GUARDED)
        assert client.finish("new", "a", results=GREEN_HELD_BACK).winner == "blue"
    program = deployment.spawn([*release.python, "-c", RELEASED_PROGRAM])
    assert program.process.wait(90) == 0, program.log
    assert program.log.splitlines() == ["discovery discovery", "pending no-discovery", "abandoned", "a b c"]


def test_an_old_record_is_written_again_as_it_was():
    for name in ("levels", "decisions", "notices"):
        for _, _, value in WITH_LOOKS.messages(name):
            record = decode_record(value)
            assert avro_encoder()(record) == value
            assert "backfill" not in json.loads(to_json(record))


def test_a_misplaced_copy_keeps_its_revision(deployment):
    deployment.worker()
    wrong = (partition_for("s", 4) + 1) % 4
    deployment.write(
        deployment.topics.events, wrong, as_bytes(start("a", goals=7)), headers=[("fdrstream-revision", b"1")]
    )
    (level,) = eventually(deployment.records)
    deployment.settle()
    assert (level.index, level.revision) == (1, 1)
    assert_audit_passes(deployment)
