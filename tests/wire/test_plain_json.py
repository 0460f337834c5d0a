"""The short cut for plain JSON reads what the long way reads, to the stored bit."""

import random

import pytest

from processor.common.revisions import REVISION, REVISIONS
from processor.common.store import pack
from processor.engine.events import FINISHED, OBSERVED, STARTED
from processor.wire.event_codec import decode_event, decode_in_full
from processor.wire.plain_json import read_plain
from tests.support.corrections import contradicted_win
from tests.support.effort import draws
from tests.support.engine import as_bytes, finish, start

NUMBERS = [
    "0",
    "-0",
    "-0.0",
    "1",
    "1.0",
    "1e0",
    "0.05",
    "1e-400",
    "5e-324",
    "1e100",
    "1e101",
    "1e400",
    "-1",
    "9007199254740993",
    "NaN",
    "null",
    "true",
]
NUMBERS += ["123456789012345678901234567890", "253402300799999", "253402300800000", '"0.5"', "[]"]
NAMES = ['"a"', '""', '" "', '"\\u2003"', '"é"', '"\\ud800"', "7", "null", f'"{"😀" * 128}"', f'"{"😀" * 129}"']
TOO_MANY_LABELS = "{" + ",".join(f'"{number}":""' for number in range(65)) + "}"
VALUES = {
    "type": [
        '"experiment-started"',
        '"experiment-finished"',
        '"experiment-observed"',
        '"experiment-abandoned"',
        "null",
    ],
    "stream": NAMES,
    "experiment_id": NAMES,
    "labels": ["{}", "null", '{"a":"b","a":"c"}', '{"a":1}', '{"a":null}', TOO_MANY_LABELS, "[" * 40 + "]" * 40],
    **dict.fromkeys(("time", "p_value", "effect", "standard_error", "acknowledge", "backfill", "other"), NUMBERS),
    "actor": NAMES,
    "control": ['"control"', '"a"', "null", "{}"],
    "variants": ['["treatment"]', '["a","b"]', "[]", "null", '"a"', "[1]"],
    **dict.fromkeys(("goals", "guardrails"), ('{"a":"increase"}', "{}", "null", '{"a":null}', '{"a":1}')),
    **dict.fromkeys(("traffic", "margins"), ("{}", "null", *(f'{{"a":{each}}}' for each in NUMBERS))),
    "sequential": [
        *("{}", "null", '{"max_count":9,"other":null}'),
        *(f'{{"{name}":{each}}}' for name in ("max_count", "effect_scale", "min_count", "other") for each in NUMBERS),
    ],
    "results": [
        *("[]", "null", "[{}]", '[{"variant":"a","metric":null,"count":9,"conversions":1}]'),
        *(f'[{{"variant":"a","{name}":{each}}}]' for name in ("count", "mean", "sum", "other") for each in NUMBERS),
    ],
}
OF_A_PLAN = {STARTED: ("goals", '{"a":"increase"}'), FINISHED: ("results", '[{"variant":"a"}]')}
OF_A_PLAN[OBSERVED] = OF_A_PLAN[FINISHED]


def nearly_plain(chance):
    """A good event with a few fields more, which may be odd or come twice. A byte in it may be damaged."""
    kind = chance.choice(list(OF_A_PLAN))
    fields = [("type", f'"{kind}"'), ("stream", '"s"'), ("experiment_id", '"e"')]
    fields += [OF_A_PLAN[kind]] * chance.randrange(2)
    fields += [(name, chance.choice(VALUES[name])) for name in chance.choices(list(VALUES), k=chance.randrange(3))]
    chance.shuffle(fields)
    data = bytearray(("{" + ",".join(f'"{name}":{value}' for name, value in fields) + "}").encode())
    if chance.random() < 0.2:
        data[chance.randrange(len(data))] = chance.randrange(256)
    return bytes(data)


@pytest.mark.parametrize("revision", REVISIONS)
def test_both_ways_agree(revision):
    chance, total, taken = random.Random(revision), draws(90_000), 0
    for _ in range(total):
        data = nearly_plain(chance)
        taken += read_plain(data, revision) is not None
        short, long = decode_event(data, revision=revision), decode_in_full(data, None, revision, None)
        assert short == long and repr(short) == repr(long), data
        assert read_plain(data, revision) is None or pack(short) == pack(long), data
    assert 0.1 * total < taken < 0.8 * total


def test_the_usual_events_take_the_short_cut():
    bare = (start("a", labels={"team": "pay"}, time=1_700_000_000_000), finish("a", 0.01, effect=2))
    for event in (*bare, *(each | {"acknowledge": True, "actor": "ann"} for each in contradicted_win())):
        assert read_plain(as_bytes(event), REVISION).experiment_id == "a"


def test_an_event_past_the_size_limit_does_not():
    assert decode_event(as_bytes(start("a", labels={"a": "x" * 70_000}))).body.code == "too-large"
