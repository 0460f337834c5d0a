"""What a release stored opens under this one, with its own results, and the release's programs go on working."""

import json

import pytest
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from processor import Client
from processor.cluster.position import committed_positions
from processor.common.revisions import REVISION
from processor.embedded.kafka_process import Broker, free_port
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import avro_encoder, decode_record
from tests.support.deployment import (
    COMMAND,
    Deployment,
    assert_same_but_for_rounding,
    by_stream,
    eventually,
    fdrstream,
    fetch,
)
from tests.support.engine import as_bytes, decisions, finish, levels, serial, start
from tests.support.http import Caller, gateway
from tests.support.plans import GREEN_HELD_BACK, GUARDED, WITH_LOOKS, experiment, look, rate_look, two_arms
from tests.support.releases import COMMITS, FIRST_RELEASE, RECORDINGS, Recording
from tests.support.stopping import GUARDED_EARLY, counts, watched

FIRST = Recording.of(FIRST_RELEASE)
# The first release made a discovery of this, at p = 6e-17.
NEW_LOOKS = [
    start("new", "rare", sequential={"effect_scale": 0.002}),
    rate_look("new", (0, 500), (95, 9500), "rare"),
    finish("new", stream="rare"),
]


@pytest.fixture
def old_deployment(kafka, tmp_path):
    with Deployment(kafka, tmp_path, partitions=2) as deployment:
        FIRST.restore(deployment)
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


def test_a_worker_records_where_its_revision_began_and_a_rebuild_keeps_that(old_deployment, release_of):
    def positions():
        return committed_positions(old_deployment.cluster, [0, 1])

    due = {partition: ((REVISION, position.offset),) for partition, position in positions().items()}
    go_on(old_deployment, FIRST).interrupt()
    assert {partition: position.revision_starts for partition, position in positions().items()} == due
    assert old_deployment.command("rebuild").returncode == 0
    assert {partition: position.revision_starts for partition, position in positions().items()} == due
    old_deployment.send([start("back again")])
    assert "newer release" in old_deployment.worker(command=release_of("0.2").command).last_words()
    assert_audit_passes(old_deployment)


def test_an_old_log_rebuilds_and_each_experiment_keeps_the_revision_of_its_start(old_deployment):
    old_deployment.delete_topic(old_deployment.topics.changelog)
    assert old_deployment.command("rebuild").returncode == 0
    go_on(old_deployment, FIRST)
    old_deployment.send(NEW_LOOKS)
    old_deployment.settle()
    found = rare(old_deployment)
    for _, key, value in FIRST.messages("all decisions"):
        if key == b"rare":
            due = decode_record(value)
            assert replace(found[due.experiment_id], revision=1, offset=due.offset) == due
    assert (found["wrong"].revision, found["wrong"].p_value) == (1, pytest.approx(6.5e-17, rel=0.01, abs=0))
    assert (found["still running"].revision, found["still running"].outcome) == (REVISION, "discovery")
    assert (found["new"].outcome, found["new"].p_value) == ("no-discovery", pytest.approx(0.7193273875))
    assert assert_audit_passes(old_deployment)["rare"] == [1, REVISION]


def test_an_export_and_a_copy_give_an_old_logs_own_results(old_deployment):
    go_on(old_deployment, FIRST)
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
@pytest.mark.parametrize("version", COMMITS)
def test_the_embedded_brokers_data_and_a_gateways_folder_open_and_go_on(tmp_path, version):
    recording = Recording.of(version)
    with (
        Broker(recording.unpack("broker", tmp_path / "data")) as broker,
        Deployment(broker.address, tmp_path, partitions=2, namespace="") as deployment,
    ):
        assert_audit_passes(deployment)
        if version != FIRST_RELEASE:  # Which had no gateway.
            assert_the_gateway_answers_as_it_did(deployment, recording)
        go_on(deployment, recording)
        assert_audit_passes(deployment)
        assert outcomes(deployment) == recording.stored["all outcomes"]
        assert len([each for each in levels(deployment.records()) if each.stream == "misplaced"]) == 1


def assert_the_gateway_answers_as_it_did(deployment, recording):
    answers = recording.read("gateway")
    api = gateway(deployment, "--data", recording.unpack("gateway", deployment.folder / "gateway"))
    for path, then in answers["lists"].items():
        assert_still_holds(api.all_of(path), then["items"])
        rest = api.get(path, cursor=then["cursor"], limit=500).ok()["items"]
        assert_still_holds(rest, [each for each in then["items"] if each not in then["before"]])
    assert_still_holds(routes_in(api.get("/v1/openapi.json").ok()), routes_in(answers["openapi"]))
    assert series_in(answers["metrics"]) <= series_in(api.get("/metrics").text)
    assert api.running.interrupt() == 0


def assert_still_holds(now, then):
    """Fields may be added, and the wording of `explanation` may change."""
    if isinstance(then, dict):
        for name in then.keys() - {"explanation"}:
            assert_still_holds(now[name], then[name])
    elif isinstance(then, list):
        # The feed keeps only each stream's order.
        by_stream = (sorted(side, key=lambda each: each.get("stream", "")) for side in (now, then))
        for pair in zip(*by_stream, strict=True):
            assert_still_holds(*pair)
    else:
        assert now == then


def routes_in(openapi):
    """Each route's parameters and statuses, and each type's fields, as nested keys."""
    routes = {
        f"{method} {path}": dict.fromkeys(
            [*route["responses"], *(each["name"] for each in route.get("parameters", ()))]
        )
        for path, methods in openapi["paths"].items()
        for method, route in methods.items()
    }
    return routes | {name: dict.fromkeys(kind["properties"]) for name, kind in openapi["components"]["schemas"].items()}


def series_in(metrics):
    return {
        (each.name, *sorted(each.labels))
        for family in text_string_to_metric_families(metrics)
        for each in family.samples
    }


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


def test_the_released_worker_hands_over_and_then_stops_at_newer_state(deployment, first_release):
    old = deployment.worker(command=first_release.command)
    deployment.send([start("a", sequential={"effect_scale": 0.002})])
    deployment.settle()
    old.interrupt()
    new = deployment.worker()
    deployment.send([rate_look("a", (0, 500), (95, 9500))])
    deployment.settle()
    new.interrupt()
    deployment.send([start("b")])
    last_words = deployment.worker(command=first_release.command).last_words()
    assert "newer release" in last_words and "upgrade" in last_words
    assert [(each.experiment_id, each.revision) for each in by_stream(deployment.records())["s"]] == [
        ("a", 1),
        ("a", REVISION),
    ]
    assert_audit_passes(deployment)


RELEASED_PROGRAM = """
import logging
from processor import Client

logging.disable(logging.WARNING)  # A new reader is told that it has no position yet.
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
    if hasattr(client, "status"):  # It came with plans.
        client.start("planned", "a", goals={"purchase": "increase"})
        arms = {"control": 2000, "treatment": 2240}
        results = [{"variant": arm, "count": 20_000, "conversions": each} for arm, each in arms.items()]
        print(client.finish("planned", "a", results=results).winner, client.status("planned", "a").winner)
        client.start("planned", "b", goals={"purchase": "increase"}, sequential={"expected_count": 200_000})
        print(client.observe("planned", "b", results=results[:1] + [results[1] | {"conversions": 2010}]).outcome)
"""


@pytest.mark.parametrize("output_format", ["avro", "json"])
def test_the_released_client_reads_every_stream_that_uses_nothing_new(deployment, release, output_format):
    deployment.partitions = 1  # So that it must read past the planned experiment's records.
    deployment.worker("--output-format", output_format)
    deployment.send(watched((3000, 300, 350), (20_000, 2000, 2400), stream="newer"))
    with Client(deployment.connection) as client:
        client.start("new", "a", **GUARDED)
        assert client.finish("new", "a", results=GREEN_HELD_BACK).winner == "blue"
    program = deployment.spawn([*release.python, "-c", RELEASED_PROGRAM])
    assert program.process.wait(90) == 0, program.log
    with_plans = [] if release.version == FIRST_RELEASE else ["treatment treatment", "pending"]
    assert program.log.splitlines() == [
        "discovery discovery",
        "pending no-discovery",
        "abandoned",
        "a b c",
        *with_plans,
    ]


def test_an_open_ended_test_of_the_second_release_gets_advice_on_a_topic_that_the_worker_adds(deployment, release_of):
    deployment.partitions = 1
    old = deployment.spawn([*release_of("0.2").command, "worker", "--web-port", 0, "--partitions", 1])
    eventually(lambda: deployment.topics.changelog in deployment.cluster.partition_counts())
    plan = GUARDED_EARLY | {"sequential": {"expected_count": 30_000}}
    with Client(deployment.connection, timeout=90) as client:
        for name in ("harms", "wins"):
            client.start("s", name, **plan)
        assert client.observe("s", "harms", results=counts(3000, 300, 250, (30, 30))).advice is None
        deployment.write(deployment.topics.events, 0, as_bytes(look("wins", counts(3000, 300, 350, (30, 30)))))
        deployment.settle()
        old.interrupt()
        assert deployment.topics.updates not in deployment.cluster.partition_counts()
        assert_audit_passes(deployment)
        api = gateway(deployment)
        assert "does not exist yet" in api.get("/v1/status").ok()["why_no_advice"]

        deployment.spawn([*COMMAND, "worker", "--web-port", free_port()])
        eventually(lambda: api.get("/v1/status").ok()["why_no_advice"] is None)
        assert client.observe("s", "harms", results=counts(6000, 600, 400, (60, 60))).advice == "stop-harm"
    # Under revision 3, this guardrail would hold it back.
    assert api.post("looks", "s", "wins", results=counts(15_000, 1500, 1800, (150, 160))).ok()["winner"] == "treatment"
    assert [each["experiment_id"] for each in api.all_of("/v1/updates")] == ["harms", "wins"]
    assert assert_audit_passes(deployment)["s"] == [2, REVISION]


def test_the_released_gateway_and_dashboard_serve_every_stream_that_uses_nothing_new(deployment, release_of):
    deployment.partitions = 1
    deployment.worker()
    deployment.send(watched((3000, 300, 350), (20_000, 2000, 2400), stream="new"))
    ports = {command: free_port() for command in ("gateway", "dashboard")}
    for (command, port), version in zip(ports.items(), ("0.2", "0.1"), strict=True):
        deployment.spawn([*release_of(version).command, command, "--port", port], port)
    api, dashboard = map(Caller, ports.values())
    eventually(lambda: fetch(api.url + "/readyz")[0] == 200 and fetch(dashboard.url + "/api/streams")[0] == 200)
    api.start("old", "a", **WITH_LOOKS).ok()
    assert api.post("looks", "old", "a", results=two_arms(500, 540, (5000, 5000))).ok()["outcome"] == "pending"
    assert api.post("looks", "old", "a", results=two_arms(2000, 2400)).ok()["winner"] == "treatment"
    assert [each["winner"] for each in api.all_of("/v1/decisions", stream="old")] == ["treatment"]
    assert "higher is better" in api.get("/experiment", stream="old", id="a").text
    deployment.send(serial([1e-9], "bare"))
    eventually(lambda: '"discovery"' in dashboard.get("/api/experiments", stream="bare").text)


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
