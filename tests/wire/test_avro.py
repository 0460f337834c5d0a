"""Against Apache's own Avro library."""

import io
import json

import avro.io
import avro.schema
import pytest
from avro.compatibility import ReaderWriterCompatibilityChecker, SchemaCompatibilityType
from hypothesis import given
from hypothesis import strategies as st
from msgspec import to_builtins

from processor.engine.events import Unusable
from processor.engine.records import Notice
from processor.procedures.catalogue import CATALOGUE
from processor.wire import schemas
from processor.wire.avro_binary import write_by_fastavro, write_long
from processor.wire.event_codec import decode_event, encode_event, fields_of
from processor.wire.record_codec import avro_encoder, decode_record, to_json
from tests.support.engine import FIXTURES, ROOT, as_bytes, play, start
from tests.support.margins import ALL_WORKED_MARGINS
from tests.support.plans import WORKED, planned_script, worked_events
from tests.support.scripts import AWKWARD, awkward_events, rule_script

SCRIPT = [event for name in AWKWARD for event in awkward_events(name)]
SCRIPT += [event for name in CATALOGUE for event in rule_script(name, 0, 15)]
SCRIPT += [event for name in WORKED for event in worked_events(name)] + ALL_WORKED_MARGINS
SCRIPT += planned_script("batch-bh", 0) * 2
APACHE = {path.stem: avro.schema.parse(path.read_text()) for path in (ROOT / "schemas").glob("*.avsc")}


def header(schema):
    return b"\xc3\x01" + schema.fingerprint("CRC-64-AVRO")


EVERY_VERSION = [avro.schema.parse(path.read_text()) for path in (ROOT / "schemas").rglob("*.avsc")]
BY_HEADER = {header(schema): schema for schema in EVERY_VERSION}


def apache_read(kind, data):
    """With the writer's version of the schema, and no other."""
    schema, buffer = BY_HEADER[data[:10]], io.BytesIO(data[10:])
    fields = avro.io.DatumReader(schema).read(avro.io.BinaryDecoder(buffer))
    assert (schema.name, buffer.read()) == (APACHE[kind].name, b"")
    return fields


def apache_write(kind, fields):
    """In the newest version."""
    schema, buffer = APACHE[kind], io.BytesIO()
    defaults = {field.name: field.default for field in schema.fields if field.has_default}
    avro.io.DatumWriter(schema).write(defaults | fields, avro.io.BinaryEncoder(buffer))
    return header(schema) + buffer.getvalue()


def without_nulls(value):
    if isinstance(value, dict):
        return {name: without_nulls(each) for name, each in value.items() if each is not None}
    return [without_nulls(each) for each in value] if isinstance(value, list | tuple) else value


def check_record(record):
    kind = record.__struct_config__.tag
    fields = apache_read(kind, avro_encoder()(record))
    defaults = {field.name: field.default for field in APACHE[kind].fields if field.has_default}
    theirs, ours = defaults | fields | {"type": kind}, to_builtins(record, builtin_types=[bytes])
    # A comparison with no margin leaves those fields out, where Avro has nulls.
    assert without_nulls(theirs.pop("comparisons", None)) == without_nulls(ours.pop("comparisons", None))
    assert theirs == ours
    assert decode_record(apache_write(kind, fields)) == decode_record(to_json(record)) == record


def test_records_both_ways():
    for record in play(SCRIPT):
        check_record(record)


@given(
    st.text(),
    st.binary(max_size=9000),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_any_value_both_ways(text, data, number, real):
    check_record(
        Notice(text, None, text * 200, text, data, number, None, 3, number // 2**40, 1, True, number // 2**44, real)
    )


def test_events_both_ways():
    kinds = set()
    for event in map(decode_event, map(as_bytes, SCRIPT)):
        if not isinstance(event.body, Unusable):
            given = fields_of(event)
            kinds.add(kind := given.pop("type"))
            fields = apache_read(kind, encode_event(event))
            given.pop("sequential", None)
            assert without_nulls({name: fields[name] for name in given}) == without_nulls(given)
            assert decode_event(apache_write(kind, fields)) == event
    assert len(kinds) == 5


def test_an_event_or_record_that_uses_nothing_new_has_the_first_releases_fingerprint():
    released = {header(avro.schema.parse(path.read_text())) for path in FIXTURES.glob("release-0.1/schemas/*.avsc")}
    old, new = awkward_events("looks"), worked_events("a guardrail")
    for script, expected in ((old, [True] * len(old)), (new, [False, False])):
        assert [encode_event(decode_event(as_bytes(event)))[:10] in released for event in script] == expected
    assert all(avro_encoder()(record)[:10] in released for record in play(old))
    assert [avro_encoder()(record)[:10] in released for record in play(new)] == [True, False]


def test_a_collection_in_several_blocks():
    """Java's blocking encoder gives each block a negative count and its size."""
    data = encode_event(decode_event(as_bytes(start("a", goals={"g": "increase"}, variants=["x", "y"]))))
    in_blocks = data.replace(b"\x04\x02x\x02y\0", b"\x01\x04\x02x\x02\x02y\0")
    assert in_blocks != data and apache_read("experiment-started", in_blocks)["variants"] == ["x", "y"]
    assert decode_event(in_blocks) == decode_event(data)


@pytest.mark.parametrize("released", sorted(FIXTURES.glob("release-*/schemas/*.avsc")), ids=lambda path: path.stem)
def test_each_schema_is_compatible_with_its_released_versions(released):
    old, new = avro.schema.parse(released.read_text()), APACHE[released.stem]
    for reader, writer in ((old, new), (new, old)):
        assert (
            ReaderWriterCompatibilityChecker().get_compatibility(reader, writer).compatibility
            is SchemaCompatibilityType.compatible
        )
    assert b"\xc3\x01" + old.fingerprint("CRC-64-AVRO") in schemas.by_header(), "keep the old schema in a subfolder"


@pytest.mark.parametrize("kind", APACHE)
def test_every_field_is_documented(kind):
    schema = json.loads(schemas.current(kind).text)
    assert schema["doc"] and all(field["doc"] for field in schema["fields"])


def test_a_long_on_each_side_of_every_power_of_two():
    for number in (sign * 2**power + step for power in range(63) for step in (-1, 0, 1) for sign in (1, -1)):
        assert write_long(number) == write_by_fastavro("long", number)
