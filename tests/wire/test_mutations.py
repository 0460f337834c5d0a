"""Damaged input never stops a stream, and never costs much memory."""

import random
import tracemalloc
from collections import Counter

import pytest

from processor.engine.core import Engine
from processor.engine.events import Configuration, Unusable
from processor.wire.event_codec import decode_event
from processor.wire.export import export_input, import_input
from tests.support.effort import draws
from tests.support.engine import as_bytes, finish, gist, play, start
from tests.support.mutations import answer_a_mutation, mutated


@pytest.mark.long
def test_mutations_each_give_a_record_or_a_notice():
    chance, engine, seen = random.Random(1), Engine(), Counter()
    for offset in range(draws(100_000)):
        seen.update(map(gist, answer_a_mutation(engine, chance, offset)))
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
