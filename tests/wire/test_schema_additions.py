"""What a later revision adds, at any depth, stays out of an earlier one's records and events."""

import json
import shutil
import subprocess
import sys

import pytest
from msgspec import Struct

from processor.engine.core import Engine
from processor.engine.events import Event
from processor.wire import schemas
from tests.support.engine import ROOT

# Each is a file, the text to find in it, and what takes its place.
A_FOURTH_REVISION = [
    ("processor/common/revisions.py", "_SECOND, _THIRD)", "_SECOND, _THIRD, replace(_THIRD, number=4))"),
    ("processor/inference/analysis.py", "\n    @property\n", "    lift: float | None = None\n\n    @property\n"),
    ("processor/inference/results.py", "\n\n\nResults =", "\n    median: Real | None = None\n\n\nResults ="),
    ("processor/inference/results.py", "__struct_fields__[2:]", "__struct_fields__[2:-1]"),  # Any form may have it.
    ("processor/inference/results.py", "astuple(row)[2:]", "astuple(row)[2:-1]"),
    ("processor/engine/events.py", "EventType(Look, since=1)", "EventType(Look, since=4)"),
]
NESTED_FIELDS = {"decision": ("comparisons", "lift"), "experiment-finished": ("results", "median")}
PROGRAM = """
import json
from processor.wire.event_codec import decode_event, encode_event
from processor.wire.record_codec import avro_encoder, decode_record, to_json
from tests.support.engine import as_bytes, finish, gist, observe, play, start
from tests.support.plans import ONE_GOAL, experiment, two_arms

*_, decision = play(experiment(ONE_GOAL, two_arms(2000, 2240)))
encode, found = avro_encoder(), {}
for name in ("unused", "used"):
    found[name] = [encode(decision)[:10].hex(), json.loads(to_json(decision))["comparisons"][0]]
    assert decode_record(encode(decision)) == decode_record(to_json(decision)) == decision
    decision.comparisons[0].lift = 0.12
with_median = experiment(ONE_GOAL, [row | {"median": 1.0} for row in two_arms(2000, 2240)])
event = decode_event(as_bytes(with_median[1]))
assert decode_event(encode_event(event)) == event
look = [start("a", sequential={"effect_scale": 1}), observe("a", 2000, 3.0)]
for name, script in (("nested", with_median), ("type", look)):
    found[name] = [gist(play(script, revision=revision)[-1]) for revision in (3, 4)]
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """What a copy of the code does once it has that revision."""
    copy = tmp_path_factory.mktemp("revision")
    for folder in ("processor", "schemas"):
        shutil.copytree(ROOT / folder, copy / folder)
    for name, old, new in A_FOURTH_REVISION:
        text = (copy / name).read_text()
        assert text.count(old) == 1, name
        (copy / name).write_text(text.replace(old, new))
    (copy / "schemas/revision-3").mkdir()
    for kind, (outer, added) in NESTED_FIELDS.items():
        schema = json.loads(
            shutil.copy(copy / f"schemas/{kind}.avsc", copy / f"schemas/revision-3/{kind}.avsc").read_text()
        )
        (field,) = (each for each in schema["fields"] if each["name"] == outer)
        field["type"][1]["items"]["fields"].append({"name": added, "type": ["null", "double"], "default": None})
        (copy / f"schemas/{kind}.avsc").write_text(json.dumps(schema))
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=copy, env={"PYTHONPATH": str(ROOT)}))


pytestmark = pytest.mark.xdist_group("a fourth revision")


def test_a_nested_field_needs_the_new_schema_only_where_it_is_used(found):
    (old_header, old_json), (new_header, new_json) = found["unused"], found["used"]
    assert old_header == schemas.newest_known_to("decision", 2).header.hex() != new_header
    assert "lift" not in old_json and new_json == old_json | {"lift": 0.12}


def test_an_earlier_revision_refuses_a_nested_field_as_it_did(found):
    assert found["nested"] == ["invalid", "discovery"]


def test_an_earlier_revision_does_not_know_a_later_type_of_event(found):
    assert found["type"] == ["malformed", "discovery"]


def test_the_engine_takes_no_unknown_body_for_a_configuration():
    class Unknown(Struct):
        pass

    engine = Engine()
    with pytest.raises(AssertionError, match="unreachable"):
        engine.handle(Event("s", "a", Unknown()))
    assert engine.take_changes() == {}
