"""Events as warehouses and connectors write them mean what the plain ones do."""

import pytest

from processor.wire.event_codec import decode_event
from tests.support.engine import as_bytes, configure, finish, observe, play, start

ROW = {"variant": "control", "metric": "m", "count": 100, "conversions": 7}
ARM = {"count": "9", "mean": "0.0", "variance": 1.0}
FORMS = {
    "time in words": (start("a", time="2025-03-04 10:00:00.250 UTC"), start("a", time=1_741_082_400_250)),
    "time as text": (start("b", time="1741082400000"), start("b", time=1_741_082_400_000)),
    "numbers as text": (finish("a", "2.5e-4", effect="-1"), finish("a", 2.5e-4, effect=-1)),
    "an id of digits": (finish("007", "0.5"), finish("007", 0.5)),
    "rows": (finish("c", results=[ROW | {"count": "100", "conversions": "7"}]), finish("c", results=[ROW])),
    "arms": (observe("d", 9, 1.0, control=ARM), observe("d", 9, 1.0)),
    "settings": (configure("lond", "0.1", {"bound": "20"}, "t"), configure("lond", 0.1, {"bound": 20}, "t")),
    "union tags": (
        start(
            "e", time={"long": 5}, labels={"string": "x"}, goals={"map": {"m": "increase"}}, variants={"array": ["v"]}
        ),
        start("e", time=5, labels={"string": "x"}, goals={"m": "increase"}, variants=["v"]),
    ),
    "a tagged record": (
        start("f", sequential={"fdrstream.Sequential": {"effect_scale": {"double": 0.5}}}),
        start("f", sequential={"effect_scale": 0.5}),
    ),
    "an envelope": ({"schema": {"type": "struct"}, "payload": finish("b", 0.5)}, finish("b", 0.5)),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_means_the_plain_one(name):
    written, plain = (decode_event(as_bytes(each)) for each in FORMS[name])
    assert written == plain and not hasattr(plain.body, "code")


@pytest.mark.parametrize("name", FORMS)
def test_the_first_revision_keeps_its_reading(name):
    (record,) = play([FORMS[name][0]], revision=1)
    if name == "time as text":
        assert record.time == -7_206_192_000_000  # 24 August 1741.
    else:
        assert record.code in ("invalid", "malformed")


@pytest.mark.parametrize(
    "value", ["", "NaN", "0,5", "1e999", "0x1", " 0.5", "5%", {"double": "x"}, {"float": 0.1, "a": 1}]
)
def test_other_text_is_no_number(value):
    assert decode_event(as_bytes(finish("a", value))).body.code == "invalid"


def test_they_are_read_through_kafka(deployment):
    written, plain = zip(*FORMS.values(), strict=True)
    deployment.worker()
    deployment.send(written)
    deployment.settle()
    sides = deployment.records(), play(plain, partitions=deployment.partitions)
    found, due = (sorted((r.offset, r.stream, getattr(r, "code", None) or str(r)) for r in side) for side in sides)
    assert found == due
    assert deployment.command("audit").returncode == 0
