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
from processor.wire.events import decode_event, encode_event, fields_of
from processor.wire.records import RECORD_TYPES, avro_encoder, decode_record, to_json
from tests.support.engine import FIXTURES, ROOT, as_bytes, play
from tests.support.scripts import AWKWARD, awkward_events, rule_script

SCRIPT = [event for name in AWKWARD for event in awkward_events(name)]
SCRIPT += [event for name in CATALOGUE for event in rule_script(name, 0, 15)]
APACHE = {path.stem: avro.schema.parse(path.read_text()) for path in (ROOT / "schemas").glob("*.avsc")}


def header(kind):
    return b"\xc3\x01" + APACHE[kind].fingerprint("CRC-64-AVRO")


def apache_read(kind, data):
    assert data[:10] == header(kind)
    buffer = io.BytesIO(data[10:])
    fields = avro.io.DatumReader(APACHE[kind]).read(avro.io.BinaryDecoder(buffer))
    assert buffer.read() == b""
    return fields


def apache_write(kind, fields):
    buffer = io.BytesIO()
    avro.io.DatumWriter(APACHE[kind]).write(fields, avro.io.BinaryEncoder(buffer))
    return header(kind) + buffer.getvalue()


def check_record(record):
    kind = RECORD_TYPES[type(record)]
    fields = apache_read(kind, avro_encoder()(record))
    assert fields | {"type": kind} == to_builtins(record, builtin_types=[bytes])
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
            assert all(fields[name] == value for name, value in given.items() if name != "sequential")
            assert decode_event(apache_write(kind, fields)) == event
    assert len(kinds) == 5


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
