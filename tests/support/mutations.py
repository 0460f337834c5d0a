"""Valid events, damaged at random."""

from processor.engine.events import Configuration, Look
from processor.engine.records import NOTICE_INPUT_BYTES, Notice
from processor.wire.event_codec import decode_event, encode_event
from processor.wire.headers import REFUSED, REVISION_HEADER, SCHEMA_ID, decode_input, requested_revision
from processor.wire.record_codec import avro_encoder, to_json
from tests.support.engine import abandon, as_bytes, configure, finish, observe, start
from tests.support.plans import EVEN_TRAFFIC, GREEN_HELD_BACK, GUARDED, look

_encode = avro_encoder()
HUGE_LENGTHS = (b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f", b"\xfe\xff\xff\xff\x0f", b"\xff\xff\xff\xff\x0f", b"\xff" * 40)
WRONG_TYPES = (None, True, -1, 1e308, 10**400, float("nan"), "", "\ud800", "x" * 600, [], [[1]], {}, {"a": {"b": []}})


def valid_event(chance):
    name, stream = chance.randrange(20_000), chance.choice("abc")
    return chance.choice(
        [
            start(name, stream, labels={"team": "é"}, time="2025-01-01T00:00:00Z", lag=0),
            start(name, stream, sequential={"effect_scale": 0.1, "min_count": 10}),
            finish(name, chance.random() ** 9, stream, effect=0.1),
            finish(name, 0.5, stream, support=[0.1, 0.5]),
            abandon(name, stream, reason="why"),
            start(name, stream, traffic=EVEN_TRAFFIC, sequential={"expected_count": 900}, **GUARDED),
            finish(name, stream=stream, results=GREEN_HELD_BACK),
            look(name, GREEN_HELD_BACK, stream),
            observe(name, 500, 0.3, stream=stream),
            configure("lond", 0.1, {"gamma": [0.5, 0.25], "bound": 9}, f"new-{name}"),
        ]
    )


def mutated(chance):
    event, how = valid_event(chance), chance.randrange(6)
    if how == 0:
        return as_bytes(event | {chance.choice(list(event)): chance.choice(WRONG_TYPES)})
    data = as_bytes(event) if chance.random() < 0.5 else encode_event(decode_event(as_bytes(event)))
    at = chance.randrange(len(data))
    nesting = chance.choice((b"[", b'{"a":')) * chance.choice((40, 40, 40, 5000))
    inserted = (
        b"",
        b"",
        chance.choice(HUGE_LENGTHS),
        nesting,
        chance.choice((b"\xff", b"\xc3", b"\xed\xa0\x80")),
        chance.randbytes(1),
    )
    return data[:at] if how == 1 else data[:at] + inserted[how] + data[at + 1 :]


def damaged_headers(chance):
    """None, as a rule."""
    if chance.random() < 0.9:
        return []
    refusal = {"code": "set-aside", "message": "m", "stream": "a", "experiment_id": "b", "time": 1}
    refusal[chance.choice([*refusal, "is_configuration"])] = chance.choice(WRONG_TYPES)
    values = (None, b"", b"1", b"\0\0\0\0\7", chance.randbytes(17), as_bytes(refusal), b"[" * 9000)
    return [(chance.choice((REFUSED, REVISION_HEADER, SCHEMA_ID)), chance.choice(values)) for _ in range(2)]


def answer_a_mutation(engine, chance, offset):
    """The records of one damaged input, checked."""
    data = mutated(chance)
    headers = damaged_headers(chance)
    event = decode_input(data, headers, registry=None, revision=requested_revision(headers))
    records = engine.handle(event, data, 0, offset)
    # Only a mutation that leaves a valid configuration or look is taken silently, as any such event is.
    assert records or isinstance(event.body, Configuration | Look)
    for record in records:
        assert _encode(record) and to_json(record)
        if isinstance(record, Notice):
            assert len(record.message) <= 500 and len(record.input) <= NOTICE_INPUT_BYTES
    if offset % 1000 == 0:
        engine.save()
    return records
