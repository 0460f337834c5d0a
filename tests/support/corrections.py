"""Corrections as events, and worked examples with their values."""

import random
from collections import Counter

import pytest

from processor.engine.records import Correction, LevelAssigned
from tests.support.engine import finish, serial, start
from tests.support.plans import look
from tests.support.stopping import GUARDED_EARLY, counts, watched


def correct(experiment_id, stream="s", reason="orders were counted twice", **fields):
    return {"type": "experiment-corrected", "stream": stream, "experiment_id": experiment_id, "reason": reason} | fields


def corrections(records):
    return [record for record in records if isinstance(record, Correction)]


def in_stream(stream, script):
    return [event | {"stream": stream} for event in script]


# The values were worked out apart from this code, from the formulas in docs/theory.md.
WORKED_CORRECTIONS = [
    *in_stream("taken back", [*map(start, "abc"), finish("a", 1e-5), finish("b", 1e-5), finish("c", 0.6)]),
    *in_stream("taken back", [correct("b"), start("d"), correct("c", p_value=1e-4), start("e")]),
    *in_stream("in debt", [start("a"), finish("a", 1e-5), start("b"), finish("b", 1e-5), *serial([0.9] * 20)]),
    *in_stream("in debt", [correct("b"), start("next")]),
]
WORKED_LEVELS = {
    ("taken back", "d"): pytest.approx(1.216611765e-3, rel=1e-9),
    ("taken back", "e"): pytest.approx(2.494199272e-3, rel=1e-9),
    ("in debt", "next"): pytest.approx(4.066457922e-4, rel=1e-9),
}
WORKED_DEBT = pytest.approx(2.127134422e-2, rel=1e-9)


def assert_the_worked_corrections(records):
    levels = {(each.stream, each.experiment_id): each.level for each in records if isinstance(each, LevelAssigned)}
    assert {name: levels[name] for name in WORKED_LEVELS} == WORKED_LEVELS
    found = {(each.stream, each.experiment_id): (each.outcome, each.debt) for each in corrections(records)}
    assert found["taken back", "b"] == ("abandoned", 0) and found["taken back", "c"] == ("discovery", 0)
    assert found["in debt", "b"] == ("abandoned", WORKED_DEBT)


EARLY_WIN = (15_000, 1500, 1800, (150, 140))
REFUNDS_SIXFOLD = counts(25_000, 2500, 3000, (250, 1500))


def contradicted_win(name="a", stream="s"):
    return [*watched(EARLY_WIN, plan=GUARDED_EARLY, name=name, stream=stream), look(name, REFUNDS_SIXFOLD, stream)]


def with_corrections(script, seed):
    """Withdrawals and new results at any moment, in and out of order, and late copies of these and of the ends."""
    chance, mixed, sent, results, numbers = random.Random(seed), [], [], [], Counter()
    for event in script:
        mixed.append(event)
        if event["type"] != "stream-configured" and (event["type"] != "experiment-started" or chance.random() < 0.2):
            sent.append(event)
        if result := {name: event[name] for name in ("p_value", "results") if event.get(name) is not None}:
            results.append(result)
        while sent and chance.random() < 0.4:
            earlier = chance.choice(chance.choice((sent, sent[-3:])))
            name = (earlier["experiment_id"], earlier["stream"])
            if chance.random() < 0.25:
                mixed.append(earlier)
            else:
                result = chance.choice(results) if results and chance.random() < 0.5 else {}
                numbers[name] += 1
                mixed.append(correct(*name, number=chance.randint(1, min(numbers[name], 3)), **result))
                sent.append(mixed[-1])
    return mixed
