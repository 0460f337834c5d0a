"""Against a real schema registry, with Confluent's own serializer and deserializer at the other end."""

import json
import os
import signal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, topic_record_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from processor import Client
from processor.cluster.broker import free_port
from processor.cluster.partitioner import partition_for
from processor.wire import schemas
from tests.support.engine import configure, finish, gist, notices, play, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, WITH_LOOKS, experiment, look, two_arms
from tests.support.site import Site, by_stream, eventually, fdrstream, fetch

HOME = partition_for("s", 4)


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    command = os.environ.get("FDRSTREAM_TEST_REGISTRY")
    if not command:
        pytest.skip("FDRSTREAM_TEST_REGISTRY does not name a command that runs Apicurio on a given port")
    with Site("127.0.0.1:1", tmp_path_factory.mktemp("registry")) as site:
        port = free_port()
        running = site.spawn([command, port], port)
        running.url += "/apis/ccompat/v6"
        eventually(lambda: fetch(running.url + "/subjects")[0] == 200, 500, lambda: running.log)
        yield running


@pytest.fixture
def site(kafka, tmp_path, registry):
    with Site(kafka, tmp_path, schema_registry=registry.url) as site:
        yield site


def framed(site, event, change=lambda fields: fields):
    schema = json.loads(schemas.current(event["type"]).text)
    schema["fields"] = change(schema["fields"])
    client = SchemaRegistryClient({"url": site.connection.schema_registry})
    serializer = AvroSerializer(
        client, json.dumps(schema), conf={"subject.name.strategy": topic_record_subject_name_strategy}
    )
    fields = {name: value for name, value in event.items() if name != "type"}
    return serializer(fields, SerializationContext(site.topics.events, MessageField.VALUE))


def older(fields):
    return fields[:3]


def newer(fields):
    return [{"name": "region", "type": "string", "default": "eu"}, *fields]


@pytest.mark.timeout(700)
def test_framing_in_and_out_with_older_and_newer_writers(site):
    site.worker()
    script = [
        configure("saffron"),
        start("a"),
        finish("a", 1e-9),
        start("b", labels={"x": "y"}),
        finish("b", 0.5, effect=1.0),
    ]
    inputs = [
        framed(site, event, change) for event, change in zip(script, (list, older, older, newer, newer), strict=True)
    ]
    client = SchemaRegistryClient({"url": site.connection.schema_registry})
    endless = {
        "type": "record",
        "name": "ExperimentStarted",
        "fields": [{"name": "x", "type": {"type": "array", "items": "null"}}],
    }
    endless_id = client.register_schema(site.connection.named("endless"), Schema(json.dumps(endless), "AVRO"))
    unusable = [b"\0\0\1\0\0unknown", b"\0" + endless_id.to_bytes(4) + b"\xfe" * 8 + b"\x7f", inputs[1][:-3]]
    site.restore(site.topics.events, [(HOME, b"s", data) for data in inputs + unusable])
    site.settle()
    assert by_stream(site.records()) == by_stream(play(script))
    assert [gist(each) for each in notices(site.records())] == ["malformed"] * 3
    context = SerializationContext(site.topics.decisions, MessageField.VALUE)
    read_by_confluent = [
        AvroDeserializer(client)(each.value(), context) for each in site.messages(site.topics.decisions)
    ]
    assert [each["outcome"] for each in read_by_confluent] == ["discovery", "no-discovery"]
    with Client(site.connection) as ours:
        assert ours.start("s", "c").index == 3
    site.settle()
    assert site.command("audit").returncode == 0
    exported = site.command("tail", "events", "--no-follow").stdout
    assert fdrstream("run", "-", "--format", "jsonl", input=exported).stdout.count('"type":"decision"') == 2
    forgotten = fdrstream("audit", "--brokers", site.connection.brokers, "--namespace", site.connection.namespace)
    assert forgotten.returncode != 0 and "--schema-registry" in forgotten.stdout + forgotten.stderr


def test_a_planned_experiment_in_and_out(site):
    site.worker()
    script = [start("bare"), finish("bare", 0.5), *experiment(GUARDED, GREEN_HELD_BACK)]
    script += [start("b", **WITH_LOOKS), look("b", two_arms(2000, 2300))]
    site.restore(site.topics.events, [(HOME, b"s", framed(site, event)) for event in script])
    site.settle()
    assert by_stream(site.records()) == by_stream(play(script))
    client = SchemaRegistryClient({"url": site.connection.schema_registry})
    context = SerializationContext(site.topics.decisions, MessageField.VALUE)
    read = [AvroDeserializer(client)(each.value(), context) for each in site.messages(site.topics.decisions)]
    assert [each.get("winner", "older schema") for each in read] == ["older schema", "blue", "treatment"]
    assert site.command("audit").returncode == 0
    exported = site.command("tail", "events", "--no-follow").stdout
    assert '"winner":"blue"' in fdrstream("run", "-", "--format", "jsonl", input=exported).stdout


def test_an_outage_pauses_and_then_resumes(site, registry):
    worker = site.worker("--stall-timeout", 2)
    script = [start("a"), finish("a", 1e-9)]
    first, second = (framed(site, event) for event in script)
    site.write(site.topics.events, HOME, first)
    site.settle()
    registry.signal(signal.SIGSTOP)
    try:
        site.write(site.topics.events, HOME, second)
        eventually(lambda: "schema registry" in fetch(worker.url + "/healthz")[1])
        assert site.processed() == 1
    finally:
        registry.signal(signal.SIGCONT)
    site.settle()
    assert sorted(map(gist, site.records())) == ["discovery", "level"]
    assert "is paused" in worker.log and "ended with status" not in worker.log
    assert site.command("audit").returncode == 0
