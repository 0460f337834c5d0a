"""The same events give the records and the stored bytes that a release gave."""

import json
import pickle
import subprocess

import pytest
from msgspec import msgpack

from processor.engine.core import Engine
from processor.procedures.catalogue import CATALOGUE
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import avro_encoder, decode_record, to_json
from tests.support.engine import as_bytes
from tests.support.plans import PLAN_RULES, planned_script
from tests.support.releases import COMMITS, FIRST_RELEASE, Recording
from tests.support.scripts import rule_script

# It runs under 0.2, on this machine, so that even the last bit of a logarithm must agree.
_UNDER_THE_RELEASE = """
import pickle, sys
from processor.engine.core import Engine
from processor.wire.events import decode_event
from processor.wire.records import avro_encoder, to_json

engine, avro, records = Engine(), avro_encoder(), []
for offset, (data, revision) in enumerate(pickle.load(sys.stdin.buffer)):
    records += engine.handle(decode_event(data, revision=revision), data or b"", 0, offset)
engine.save()
pickle.dump(([(avro(each), to_json(each)) for each in records], engine.store), sys.stdout.buffer)
"""


@pytest.mark.parametrize("revisions", [(1, 1), (1, 2), (2, 2)], ids=str)
def test_records_and_state_are_those_of_the_second_release(release_of, revisions):
    recording = Recording.of("0.2")
    earlier, later = ([value for _, _, value in recording.messages(name)] for name in ("events", "later events"))
    later += [as_bytes(event) for name in CATALOGUE for event in rule_script(name, 1, stream=f"long {name}")]
    later += [as_bytes(event | {"stream": f"plans {name}"}) for name in PLAN_RULES for event in planned_script(name, 1)]
    inputs = [(data, revisions[0]) for data in earlier] + [(data, revisions[1]) for data in later]
    command = [*release_of("0.2").python, "-c", _UNDER_THE_RELEASE]
    due_records, due_store = pickle.loads(subprocess.check_output(command, input=pickle.dumps(inputs)))

    engine, avro, records = Engine(), avro_encoder(), []
    for offset, (data, revision) in enumerate(inputs):
        records += engine.handle(decode_event(data, revision=revision), data or b"", 0, offset)
    engine.save()
    assert len(records) == len(due_records) > 5000
    for record, due in zip(records, due_records, strict=True):
        assert (avro(record), to_json(record)) == due
    assert engine.store.keys() == due_store.keys()
    for key, due in due_store.items():
        if b"\xffrow/" in key:  # A row has gained fields, which these revisions leave empty.
            assert msgpack.decode(engine.store[key][1:]) == [
                *msgpack.decode(due[1:]),
                None,
                b"",
                None,
                0,
                None,
                None,
                b"",
            ]
            assert engine.store[key][0] == due[0]
        elif key.endswith(b"\xffhead"):  # And a stream's totals one.
            assert msgpack.decode(engine.store[key][1:]) == [*msgpack.decode(due[1:]), False]
        else:
            assert engine.store[key] == due


@pytest.mark.parametrize("version", COMMITS)
def test_an_old_record_is_written_again_as_it_was(version):
    recording, encode = Recording.of(version), avro_encoder()
    for _, _, value in (each for name in ("levels", "decisions", "notices") for each in recording.messages(name)):
        record = decode_record(value)
        assert encode(record) == value
        assert version != FIRST_RELEASE or "backfill" not in json.loads(to_json(record))
