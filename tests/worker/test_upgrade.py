"""What a release stored opens under this one, with its own results, and the release's programs go on working."""

import json
import subprocess

import pytest
from msgspec.structs import replace

from processor import Client
from processor.cluster.broker import Broker
from processor.cluster.partitioner import partition_for
from processor.engine.revisions import REVISION
from processor.wire.records import avro_encoder, decode_record, to_json
from tests.support.engine import FIXTURES, as_bytes, decisions, finish, levels, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment, rate_look
from tests.support.releases import FIRST_RELEASE, RECORDINGS, Recording, Release
from tests.support.site import Site, by_stream, eventually, fdrstream

WITH_LOOKS = Recording(FIXTURES / f"release-{FIRST_RELEASE}")
# The first release made a discovery of this, at p = 6e-17.
NEW_LOOKS = [
    start("new", "rare", sequential={"effect_scale": 0.002}),
    rate_look("new", (0, 500), (95, 9500), "rare"),
    finish("new", stream="rare"),
]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    try:
        return Release(FIRST_RELEASE, tmp_path_factory.mktemp("release"))
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip(f"needs git, and a clone that has the commit {FIRST_RELEASE}")


@pytest.fixture
def old_site(kafka, tmp_path):
    with Site(kafka, tmp_path, partitions=2) as site:
        WITH_LOOKS.restore(site)
        yield site


def go_on(site, recording):
    """Send what the release itself was sent next, and return the worker."""
    worker = site.worker()
    site.restore(site.topics.events, recording.messages("later events"))
    site.settle()
    return worker


def rare(site):
    return {each.experiment_id: each for each in decisions(site.records()) if each.stream == "rare"}


def assert_audit_passes(site):
    result = site.command("audit", "--format", "json")
    assert result.returncode == 0, result.stdout + result.stderr
    streams = json.loads(result.stdout)["streams"]
    assert not any(stream["accepted_now"] for stream in streams)
    return {stream["stream"]: stream["revisions"] for stream in streams}


def outcomes(site):
    return sorted([each.stream, each.experiment_id, each.outcome] for each in decisions(site.records()))


@pytest.mark.parametrize("folder", RECORDINGS, ids=lambda path: path.name)
def test_what_a_release_stored_opens_and_goes_on(kafka, tmp_path, folder):
    recording = Recording(folder)
    with Site(kafka, tmp_path, partitions=2) as site:
        recording.restore(site)
        assert_audit_passes(site)
        go_on(site, recording)
        assert_audit_passes(site)
        assert outcomes(site) == [each for each in recording.stored["all outcomes"] if each[0] != "misplaced"]


def test_an_old_log_rebuilds_and_each_experiment_keeps_the_revision_of_its_start(old_site):
    old_site.delete_topic(old_site.topics.changelog)
    assert old_site.command("rebuild").returncode == 0
    go_on(old_site, WITH_LOOKS)
    old_site.send(NEW_LOOKS)
    old_site.settle()
    found = rare(old_site)
    for _, key, value in WITH_LOOKS.messages("all decisions"):
        if key == b"rare":
            due = decode_record(value)
            assert replace(found[due.experiment_id], revision=1, offset=due.offset) == due
    assert (found["wrong"].revision, found["wrong"].p_value) == (1, pytest.approx(6.5e-17, rel=0.01, abs=0))
    assert (found["still running"].revision, found["still running"].outcome) == (REVISION, "discovery")
    assert (found["new"].outcome, found["new"].p_value) == ("no-discovery", pytest.approx(0.7193273875))
    assert assert_audit_passes(old_site)["rare"] == [1, REVISION]


def test_an_export_and_a_copy_give_an_old_logs_own_results(old_site):
    go_on(old_site, WITH_LOOKS)
    old_site.send(NEW_LOOKS + experiment(GUARDED, GREEN_HELD_BACK, "planned", "rare"))
    old_site.settle()
    published = old_site.records()
    log = old_site.command("tail", "events", "--no-follow").stdout
    replayed = fdrstream("run", "-", "--format", "jsonl", "--partitions", 2, input=log).stdout.splitlines()
    assert by_stream(decode_record(line.encode()) for line in replayed) == by_stream(published)
    with Site(old_site.connection.brokers, old_site.folder, partitions=3) as copy:
        copy.worker()
        assert copy.command("publish", "-", input=log).returncode == 0
        copy.settle()
        assert by_stream(copy.records()) == by_stream(published)
        assert len(copy.records()) == len(published)
        assert assert_audit_passes(copy)["rare"] == [1, REVISION]
        assert sorted(copy.command("tail", "events", "--no-follow").stdout.splitlines()) == sorted(log.splitlines())


def test_the_embedded_brokers_data_opens_and_goes_on(tmp_path):
    with (
        Broker(WITH_LOOKS.unpack_broker(tmp_path / "data")) as broker,
        Site(broker.address, tmp_path, partitions=2, namespace="") as site,
    ):
        assert_audit_passes(site)
        go_on(site, WITH_LOOKS)
        assert_audit_passes(site)
        assert outcomes(site) == WITH_LOOKS.stored["all outcomes"]
        assert len([each for each in levels(site.records()) if each.stream == "misplaced"]) == 1


def test_a_forged_record_cannot_bring_the_old_looks_back(site):
    worker = site.worker()
    site.send([start("first", "rare"), NEW_LOOKS[0]])
    site.settle()
    worker.interrupt()
    first, second = site.records()
    site.delete_topic(site.topics.levels)
    forged = map(avro_encoder(), (first, replace(second, revision=1)))
    site.restore(site.topics.levels, [(first.partition, b"rare", value) for value in forged])
    result = site.command("audit")
    assert result.returncode == 1 and "experiment new" in result.stdout and "differs in revision" in result.stdout


def test_the_released_worker_hands_over_and_then_stops_at_newer_state(site, release):
    old = site.worker(command=release.command)
    site.send([start("a", sequential={"effect_scale": 0.002})])
    site.settle()
    old.interrupt()
    new = site.worker()
    site.send([rate_look("a", (0, 500), (95, 9500))])
    site.settle()
    new.interrupt()
    site.send([start("b")])
    last_words = site.worker(command=release.command).last_words()
    assert "newer release" in last_words and "upgrade" in last_words
    assert [(each.experiment_id, each.revision) for each in by_stream(site.records())["s"]] == [("a", 1), ("a", 2)]
    assert_audit_passes(site)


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
def test_the_released_client_reads_every_stream_that_uses_nothing_new(site, release, output_format):
    site.partitions = 1  # So that it must read past the planned experiment's records.
    site.worker("--output-format", output_format)
    with Client(site.connection) as client:
        client.start("new", "a", **GUARDED)
        assert client.finish("new", "a", results=GREEN_HELD_BACK).winner == "blue"
    program = site.spawn([*release.python, "-c", RELEASED_PROGRAM])
    assert program.process.wait(90) == 0, program.log
    assert program.log.splitlines() == ["discovery discovery", "pending no-discovery", "abandoned", "a b c"]


def test_an_old_record_is_written_again_as_it_was():
    for name in ("levels", "decisions", "notices"):
        for _, _, value in WITH_LOOKS.messages(name):
            record = decode_record(value)
            assert avro_encoder()(record) == value
            assert "backfill" not in json.loads(to_json(record))


def test_a_misplaced_copy_keeps_its_revision(site):
    site.worker()
    wrong = (partition_for("s", 4) + 1) % 4
    site.write(site.topics.events, wrong, as_bytes(start("a", goals=7)), headers=[("fdrstream-revision", b"1")])
    (level,) = eventually(site.records)
    site.settle()
    assert (level.index, level.revision) == (1, 1)
    assert_audit_passes(site)
