"""Damaged input never stops a stream, and never costs much memory."""

import random
import tracemalloc
from collections import Counter

import pytest

from processor.engine.core import Engine, apply_changes
from processor.engine.events import Configuration, Look, Unusable
from processor.engine.records import NOTICE_INPUT_BYTES, Notice
from processor.wire.events import decode_event, encode_event
from processor.wire.export import export_input, import_input
from processor.wire.records import avro_encoder, to_json
from tests.support.effort import draws
from tests.support.engine import abandon, as_bytes, configure, finish, gist, observe, play, start
from tests.support.plans import EVEN_TRAFFIC, GREEN_HELD_BACK, GUARDED, look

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


@pytest.mark.long
def test_100_000_mutations_each_give_a_record_or_a_notice():
    chance, engine, encode, seen = random.Random(1), Engine(), avro_encoder(), Counter()
    for offset in range(draws(100_000)):
        data = mutated(chance)
        event = decode_event(data)
        records = engine.handle(event, data, 0, offset)
        # Only a mutation that leaves a valid configuration or look is taken silently, as any such event is.
        assert records or isinstance(event.body, Configuration | Look)
        for record in records:
            assert encode(record) and to_json(record)
            assert not isinstance(record, Notice) or (
                len(record.message) < 500 and len(record.input) <= NOTICE_INPUT_BYTES
            )
            seen[gist(record)] += 1
        if offset % 1000 == 0:
            apply_changes(engine.store, engine.take_changes())
    assert min(seen[name] for name in ("malformed", "invalid", "too-large", "level")) > draws(100)
    after = [engine.handle(decode_event(as_bytes(event))) for event in (start("after", "a"), finish("after", 0, "a"))]
    assert [gist(records[0]) for records in after] == ["level", "discovery"]


def test_decoding_damaged_input_takes_little_memory():
    chance = random.Random(2)
    inputs = [mutated(chance) for _ in range(draws(5000))]
    tracemalloc.start()
    for data in inputs:
        decode_event(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 2**20


def test_nesting_is_limited_the_same_way_everywhere():
    def nested(depth):
        return as_bytes(start("[[[[" * 20))[:-1] + b', "extra": ' + b"[" * depth + b"]" * depth + b"}"

    assert [gist(play([nested(depth)])[0]) for depth in (31, 32, 20_000)] == ["level", "malformed", "malformed"]


def test_an_exported_input_replays_as_it_did():
    chance = random.Random(3)
    for data in (mutated(chance) for _ in range(draws(5000))):
        event = decode_event(data)
        line = export_input(event, data)
        again, _ = import_input(line)
        assert line.isascii() and b"\n" not in line
        assert again == event or (isinstance(event.body, Configuration | Unusable) and repr(again) == repr(event))
