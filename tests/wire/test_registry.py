"""Against a real schema registry, with Confluent's own serializer and deserializer at the other end."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, topic_record_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from processor import Client
from processor.embedded.kafka_process import free_port
from processor.wire import schemas
from processor.wire.partitioner import partition_for
from tests.support.deployment import Deployment, by_stream, eventually, fdrstream, fetch
from tests.support.engine import configure, finish, gist, notices, play, start
from tests.support.margins import RATIO_SUMS, REVENUE
from tests.support.plans import GREEN_HELD_BACK, GUARDED, WITH_LOOKS, experiment, look, two_arms
from tests.support.skips import skip_without_maven
from tests.support.stopping import WORKED_LOOKS

pytestmark = pytest.mark.xdist_group("registry")

HOME = partition_for("s", 4)


def build_apicurio(folder):
    """Gives the server's jar."""
    skip_without_maven()
    project = shutil.copytree(Path(__file__).with_name("apicurio"), folder / "apicurio")
    maven = ["mvn", "--quiet", "--batch-mode", "--settings", "settings.xml", "-Dquarkus.profile=prod"]
    subprocess.run(maven, cwd=project, check=True)
    return project / "target" / "registry-runner.jar"


def start_registry(deployment):
    if own_command := os.environ.get("FDRSTREAM_TEST_REGISTRY"):
        port = free_port()
        return deployment.spawn([own_command, port], port)
    jar = build_apicurio(deployment.folder)
    port = free_port()  # After the build, during which another test could take it.
    address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    return deployment.spawn(["java", "-Xmx256m", *address, "-jar", jar], port)


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    with Deployment("127.0.0.1:1", tmp_path_factory.mktemp("registry")) as deployment:
        running = start_registry(deployment)
        running.url += "/apis/ccompat/v6"
        eventually(lambda: fetch(running.url + "/subjects")[0] == 200, 500, lambda: running.log)
        yield running


@pytest.fixture
def deployment(kafka, tmp_path, registry):
    with Deployment(kafka, tmp_path, schema_registry=registry.url) as deployment:
        yield deployment


def framed(deployment, event, change=lambda fields: fields):
    schema = json.loads(schemas.current(event["type"]).text)
    schema["fields"] = change(schema["fields"])
    client = SchemaRegistryClient({"url": deployment.connection.schema_registry})
    serializer = AvroSerializer(
        client, json.dumps(schema), conf={"subject.name.strategy": topic_record_subject_name_strategy}
    )
    fields = {name: value for name, value in event.items() if name != "type"}
    return serializer(fields, SerializationContext(deployment.topics.events, MessageField.VALUE))


def older(fields):
    return fields[:3]


def newer(fields):
    return [{"name": "region", "type": "string", "default": "eu"}, *fields]


def test_framing_in_and_out_with_older_and_newer_writers(deployment):
    deployment.worker()
    script = [
        configure("saffron"),
        start("a"),
        finish("a", 1e-9),
        start("b", labels={"x": "y"}),
        finish("b", 0.5, effect=1.0),
    ]
    inputs = [
        framed(deployment, event, change)
        for event, change in zip(script, (list, older, older, newer, newer), strict=True)
    ]
    client = SchemaRegistryClient({"url": deployment.connection.schema_registry})
    endless = {
        "type": "record",
        "name": "ExperimentStarted",
        "fields": [{"name": "x", "type": {"type": "array", "items": "null"}}],
    }
    endless_id = client.register_schema(deployment.connection.named("endless"), Schema(json.dumps(endless), "AVRO"))
    unusable = [b"\0\0\1\0\0unknown", b"\0" + endless_id.to_bytes(4) + b"\xfe" * 8 + b"\x7f", inputs[1][:-3]]
    deployment.restore(deployment.topics.events, [(HOME, b"s", data) for data in inputs + unusable])
    deployment.settle()
    assert by_stream(deployment.records()) == by_stream(play(script))
    assert [gist(each) for each in notices(deployment.records())] == ["malformed"] * 3
    context = SerializationContext(deployment.topics.decisions, MessageField.VALUE)
    read_by_confluent = [
        AvroDeserializer(client)(each.value(), context) for each in deployment.messages(deployment.topics.decisions)
    ]
    assert [each["outcome"] for each in read_by_confluent] == ["discovery", "no-discovery"]
    with Client(deployment.connection) as ours:
        assert ours.start("s", "c").index == 3
    deployment.settle()
    assert deployment.command("audit").returncode == 0
    exported = deployment.command("tail", "events", "--no-follow").stdout
    assert fdrstream("run", "-", "--format", "jsonl", input=exported).stdout.count('"type":"decision"') == 2
    forgotten = fdrstream(
        "audit", "--brokers", deployment.connection.brokers, "--namespace", deployment.connection.namespace
    )
    assert forgotten.returncode != 0 and "--schema-registry" in forgotten.stdout + forgotten.stderr


def test_a_planned_experiment_in_and_out(deployment):
    deployment.worker()
    script = [start("bare"), finish("bare", 0.5), *experiment(GUARDED, GREEN_HELD_BACK)]
    script += [start("b", **WITH_LOOKS), look("b", two_arms(2000, 2300))]
    deployment.restore(deployment.topics.events, [(HOME, b"s", framed(deployment, event)) for event in script])
    deployment.settle()
    assert by_stream(deployment.records()) == by_stream(play(script))
    client = SchemaRegistryClient({"url": deployment.connection.schema_registry})
    context = SerializationContext(deployment.topics.decisions, MessageField.VALUE)
    read = [
        AvroDeserializer(client)(each.value(), context) for each in deployment.messages(deployment.topics.decisions)
    ]
    assert [each.get("winner", "older schema") for each in read] == ["older schema", "blue", "treatment"]
    assert deployment.command("audit").returncode == 0
    exported = deployment.command("tail", "events", "--no-follow").stdout
    assert '"winner":"blue"' in fdrstream("run", "-", "--format", "jsonl", input=exported).stdout


def test_a_max_count_goes_in_and_advice_comes_out(deployment):
    deployment.worker()
    script = WORKED_LOOKS["an early win"].events
    deployment.restore(deployment.topics.events, [(HOME, b"s", framed(deployment, event)) for event in script])
    deployment.settle()
    read = AvroDeserializer(SchemaRegistryClient({"url": deployment.connection.schema_registry}))
    updates, decisions = (
        [read(each.value(), SerializationContext(topic, MessageField.VALUE)) for each in deployment.messages(topic)]
        for topic in (deployment.topics.updates, deployment.topics.decisions)
    )
    assert [(each["advice"], each["variants"]["treatment"]) for each in updates] == WORKED_LOOKS["an early win"].steps
    assert [each["ended_by"] for each in decisions] == ["win"]
    assert deployment.command("audit").returncode == 0


def test_margins_and_sums_go_in_and_a_margin_comes_out(deployment):
    deployment.worker()
    script = experiment(REVENUE | {"margins": {"revenue": 2.0}}, RATIO_SUMS)
    deployment.restore(deployment.topics.events, [(HOME, b"s", framed(deployment, event)) for event in script])
    deployment.settle()
    read = AvroDeserializer(SchemaRegistryClient({"url": deployment.connection.schema_registry}))
    topic = deployment.topics.decisions
    (decision,) = (
        read(each.value(), SerializationContext(topic, MessageField.VALUE)) for each in deployment.messages(topic)
    )
    assert decision["do_no_harm"] and {"margin": 2, "within_margin": True}.items() <= decision["comparisons"][0].items()
    assert deployment.command("audit").returncode == 0


def test_an_outage_pauses_and_then_resumes(deployment, registry):
    worker = deployment.worker("--stall-timeout", 2)
    script = [start("a"), finish("a", 1e-9)]
    first, second = (framed(deployment, event) for event in script)
    deployment.write(deployment.topics.events, HOME, first)
    deployment.settle()
    registry.signal(signal.SIGSTOP)
    try:
        deployment.write(deployment.topics.events, HOME, second)
        eventually(lambda: "schema registry" in worker.probe("/readyz")[1])
        assert worker.probe("/healthz")[0] == 200
        assert deployment.processed() == 1
    finally:
        registry.signal(signal.SIGCONT)
    deployment.settle()
    assert sorted(map(gist, deployment.records())) == ["discovery", "level"]
    assert "is paused" in worker.log and "ended with status" not in worker.log
    assert deployment.command("audit").returncode == 0
