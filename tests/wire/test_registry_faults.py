"""A registry that lags, refuses or is missing, and the ways in which writers name a schema. Kafka is real."""

import io
import uuid

import fastavro
import pytest

from processor.cluster.connection import Connection
from processor.engine.records import Notice
from processor.procedures.inputs import Design
from processor.wire.event_codec import decode_event, encode_event
from processor.wire.export import export_input, import_input
from processor.wire.headers import decode_input
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import decode_record
from tests.support.certificates import issue
from tests.support.deployment import Deployment, assert_one_clear_line, eventually, fdrstream
from tests.support.engine import as_bytes, gist, notices, play, start
from tests.support.logs import store
from tests.support.services import SchemaRegistry

HOME = partition_for("s", 4)
ID = "__value_schema_id"
GUID = uuid.UUID("0f8fad5b-d9cb-469f-a165-70867728950e")


def start_schema(id_type="string"):
    fields = [{"name": "stream", "type": "string"}, {"name": "experiment_id", "type": id_type}]
    return {"type": "record", "name": "fdrstream.ExperimentStarted", "fields": fields}


def avro_start(experiment_id):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, start_schema(), {"stream": "s", "experiment_id": experiment_id})
    return buffer.getvalue()


def by_number(number):
    return b"\0" + number.to_bytes(4)


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


@pytest.fixture
def deployment(kafka, tmp_path, registry):
    with Deployment(kafka, tmp_path, schema_registry=registry.url) as deployment:
        yield deployment
    deployment.delete_topics()


def read(registry, data, headers=(), revision=2):
    return decode_input(data, headers, Connection(schema_registry=registry.url).registry(), revision)


def test_each_way_of_naming_a_schema(registry):
    number = by_number(registry.add(start_schema()))
    guid = b"\1" + registry.add(start_schema(), GUID).bytes
    body = avro_start("a")
    for data, header in (
        (body, number),
        (body, guid),
        (guid + body, None),
        (number + body, number),
        (as_bytes(start("a")), by_number(77)),  # A header that a relay kept.
        (encode_event(decode_event(as_bytes(start("a")))), by_number(77)),
    ):
        headers = [(ID, header)]
        event = read(registry, data, headers)
        assert (event.stream, event.experiment_id, event.body) == ("s", "a", Design())
        assert import_input(export_input(event, data, headers))[0] == event
    for header in (b"\0", b"\2abcd", by_number(77), b"\1" + bytes(16)):
        assert read(registry, body, [(ID, header)]).body.code == "malformed"
    assert read(registry, body, [(ID, number)], revision=1).body.code == "malformed"


@pytest.mark.parametrize("experiment_id", [str(GUID), "no uuid"])
def test_an_id_of_the_logical_type_uuid(registry, experiment_id):
    data = by_number(registry.add(start_schema({"type": "string", "logicalType": "uuid"}))) + avro_start(experiment_id)
    assert read(registry, data).experiment_id == experiment_id
    assert read(registry, data, revision=1).body.code in ("invalid", "malformed")


def test_a_soft_deleted_reference(registry):
    registry.soft_deleted["owner"] = {"type": "record", "name": "Owner", "fields": [{"name": "name", "type": "string"}]}
    schema = start_schema()
    schema["fields"].append({"name": "owner", "type": ["null", "Owner"]})
    schema |= {"name": "ExperimentStarted"}
    number = registry.add(schema, references=[{"name": "Owner", "subject": "owner", "version": 1}])
    assert read(registry, by_number(number) + avro_start("a") + b"\0").body == Design()


def test_a_registry_with_a_plain_private_authority(tmp_path):
    issue(tmp_path, "registry", issue(tmp_path, "ca", plain=True))
    with SchemaRegistry(tmp_path / "registry") as registry:
        client = Connection(schema_registry=registry.url, schema_registry_ca=str(tmp_path / "ca.crt")).registry()
        assert decode_event(by_number(registry.add(start_schema())) + avro_start("a"), client).body == Design()


def test_a_stale_not_found_and_a_schema_id_in_a_header_that_is_forwarded(deployment, registry):
    number = by_number(registry.add(start_schema()))
    worker = deployment.worker().wait_until_ready()
    registry.unknown_for = 3
    deployment.write(deployment.topics.events, HOME, number + avro_start("a"))
    deployment.settle()
    deployment.write(deployment.topics.events, (HOME + 1) % 4, avro_start("b"), headers=[(ID, number)])
    deployment.settle()
    assert [(gist(each), each.experiment_id) for each in deployment.records()] == [("level", "a"), ("level", "b")]
    assert deployment.command("audit").returncode == 0 and "ended with status" not in worker.log


def test_a_schema_that_came_later_needs_the_auditors_word_and_stays_refused_in_a_copy(deployment, registry):
    data = by_number(1) + avro_start("a")
    store(deployment, [data], play([data]))
    assert deployment.command("audit").returncode == 0
    registry.add(start_schema())
    doubted = deployment.command("audit")
    assert doubted.returncode == 1 and "--accept-refusal 0:0" in doubted.stdout
    assert deployment.command("audit", "--stream", "s").returncode == 1
    assert "taken on trust" in deployment.command("audit", "--accept-refusal", "0:0").stdout
    log = deployment.command("tail", "events", "--no-follow").stdout
    assert isinstance(decode_record(fdrstream("run", "-", "--format", "jsonl", input=log).stdout.encode()), Notice)
    settings = {"schema_registry": registry.url, "partitions": 2}
    with Deployment(deployment.connection.brokers, deployment.folder, **settings) as published:
        published.worker()
        assert "1 refused" in published.command("publish", "-", input=log).stderr
        published.settle()
        assert list(map(gist, published.records())) == ["malformed"]
    with Deployment(deployment.connection.brokers, deployment.folder, **settings) as copy:
        flags = ("--to-namespace", copy.connection.namespace, "--partitions", 2, "--accept-refusal", "0:0")
        assert deployment.command("copy", *flags).returncode == 0
        assert list(map(gist, copy.records())) == ["malformed"]


def test_a_worker_that_lacks_the_registry_pauses_and_refuses_nothing(deployment, registry):
    deployment.worker("--output-format", "json").wait_until_ready().interrupt()
    url = deployment.environment.pop("FDRSTREAM_SCHEMA_REGISTRY")
    lacking = deployment.worker("--output-format", "json")
    deployment.write(deployment.topics.events, HOME, by_number(registry.add(start_schema())) + avro_start("a"))
    eventually(lambda: "give this one --schema-registry" in lacking.probe("/readyz")[1])
    lacking.interrupt()
    deployment.worker("--output-format", "json", "--schema-registry", url)
    deployment.write(deployment.topics.events, HOME, by_number(0) + b"junk")
    deployment.settle()
    assert list(map(gist, deployment.records())) == ["level", "malformed"]
    assert len(notices(deployment.records())) == 1
    assert_one_clear_line(deployment.command("audit"), "pass --schema-registry")


@pytest.mark.parametrize("at_the_start", [True, False])
def test_a_registry_that_answers_401(deployment, registry, at_the_start):
    registry.status = 401 if at_the_start else 200
    worker = deployment.worker()
    if not at_the_start:
        worker.wait_until_ready()
        registry.status = 401
        deployment.send([start("a")])
    assert "answers 401; check FDRSTREAM_SCHEMA_REGISTRY_USERNAME" in worker.last_words()
