"""The fast algorithms against the formulas, computed slowly and literally."""

import random
from math import pi

import numpy as np
import pytest

from processor import Refused, Stream
from processor.history.order.interleave import interleave
from processor.procedures.gamma import harmonic
from processor.procedures.grants import Grants
from tests.support.engine import configure, decisions, final_levels, finish, levels, play, serial, start


def power(t):
    return 0.4374901658 / t**1.6


def long_stream(tests=9000):
    """Most tests are short, some very long, and the first never ends."""
    chance = random.Random(5)
    lasts = [tests] + [int(chance.paretovariate(0.6)) for _ in range(tests - 1)]
    p = [chance.choice((1e-12, chance.random(), chance.random())) for _ in range(tests)]
    return [(n, p[n] if finishing else None) for n, finishing in interleave([n + last for n, last in enumerate(lasts)])]


@pytest.mark.parametrize(("procedure", "cut"), [("saffron", 0.5), ("lord++", -1)])
def test_folded_grants_equal_the_full_sum_across_restarts(procedure, cut, monkeypatch):
    folded, fold = [], Grants._fold
    monkeypatch.setattr(Grants, "_fold", lambda self, counting: folded.append(fold(self, counting)) or folded[-1])
    steps, counts, made_at, amounts, expected = long_stream(), np.zeros(9001), [0], [0.025], []
    for n, p in steps:
        if p is None:
            before = np.cumsum(counts[: n + 1])
            paid = float(np.sum(np.array(amounts) * power(1 + before[n] - before[made_at])))
            expected.append(min(cut, (1 - cut) * paid) if cut > 0 else paid)
            counts[n + 1] = 1
            continue
        counts[n + 1] = p > cut
        if p <= expected[n]:
            made_at.append(len(expected))
            amounts.append(0.05 if len(amounts) > 1 else 0.025)
    script = [configure(procedure, 0.05, {"w0": 0.025, "gamma": "power"})] + [
        start(n) if p is None else finish(n, p) for n, p in steps
    ]
    records = play(script)
    assert [each.level for each in levels(records)] == pytest.approx(expected, rel=1e-12, abs=0)
    assert max(folded) >= 5
    assert play(script, restart_after=lambda place: place % 701 == 0) == records


def test_folding_is_accurate_when_only_old_grants_pay():
    records = play([configure("lord++", 0.05, {"gamma": "power"}), *serial([0.0] * 600 + [1.0] * 2000)])
    expected = 0.005 * power(2600) + 0.045 * power(2599) + sum(0.05 * power(2600 - made) for made in range(2, 601))
    assert final_levels(records)[-1] == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_uniform_graph_equals_the_cubic_formula(seed):
    chance, count, lags = random.Random(seed), 25, [0]
    p = [chance.random() for _ in range(count)]
    while len(lags) < count:
        lags.append(chance.choice((lags[-1] + 1, lags[-1] + 1, chance.randint(0, lags[-1]))))
    free = [None] + [value <= 0.3 or value > 0.8 for value in p]
    first = [None] + [i - lag for i, lag in enumerate(lags, 1)]

    def g(j, i):
        step = 1 + sum(not each for each in free[1:j])
        return (power(step + i - j - 1) - power(step + i - j)) / power(step)

    m, kept, shares = {}, {}, [None]
    for j in range(1, count + 1):
        for i in range(j + 1, count + 1):
            if j >= first[i]:
                m[j, i], kept[j, i] = g(j, i) + sum(m[j, k] * g(k, i) for k in range(j + 1, i)), 0
            else:
                m[j, i] = sum(m[j, k] * g(k, i) for k in range(first[i], i))
                kept[j, i] = g(j, i) + sum(m[j, k] * g(k, i) for k in range(j + 1, first[i]))
    for i in range(1, count + 1):
        shares.append(0.05 * power(i) + sum(kept[j, i] * free[j] * shares[j] for j in range(1, i)))
    script = [event for n in range(count) for event in (start(n, lag=lags[n]), finish(n, p[n]))]
    assert final_levels(play([configure("addis-graph-uniform"), *script])) == pytest.approx(
        [0.5 * x for x in shares[1:]], rel=1e-9
    )


@pytest.mark.parametrize("seed", range(10))
def test_toad_equals_its_stages(seed):
    chance, count = random.Random(seed), 60
    p = [chance.random() * chance.choice((0.03, 1)) for _ in range(count)]
    deadlines, rejected, expected = [n + chance.randint(0, 25) for n in range(count)], set(), []
    for stage in range(count):
        active = sorted((n for n in range(stage + 1) if deadlines[n] >= stage), key=lambda n: p[n])
        old = len(rejected - set(active))
        taken = max((j for j, n in enumerate(active, 1) if p[n] * count <= 0.2 * (old + j)), default=0)
        expected += [(stage, n) for n in sorted(set(active[:taken]) - rejected)]
        rejected |= set(active[:taken])
    script = [event for n in range(count) for event in (start(n, deadline=deadlines[n] + 1), finish(n, p[n]))]
    found = decisions(play([configure("toad", 0.2, {"bound": count}), *script]))
    assert [(each.offset // 2 - 1, each.index - 1) for each in found if each.outcome == "discovery"] == expected != []


def test_harmonic_numbers():
    for n in (1, 99, 100, 5000):
        assert harmonic(n) == pytest.approx(sum(1 / k for k in range(1, n + 1)), rel=1e-14)


def test_gamma_sequences():
    assert Stream("alpha-spending", gamma="power", gamma_exponent=2).start("a").level == pytest.approx(
        0.05 * 6 / pi**2, rel=1e-12
    )
    ninths = Stream("alpha-spending", gamma=[1 / 9] * 9)
    assert [ninths.start(n).level for n in range(11)] == pytest.approx([0.05 / 9] * 9 + [0, 0])
    assert Stream("alpha-spending", gamma=[0.3, 0.1, 0.1], bound=2).start("a").level == pytest.approx(0.05 * 0.75)


@pytest.mark.parametrize(
    ("procedure", "params", "named"),
    [
        ("lond", {"gamma": [0.6, 0.5]}, "sum"),
        ("lond", {"gamma": [0.1, 0.2]}, "increase"),
        ("lond", {"gamma": []}, "gamma"),
        ("lond", {"gamma": "uniform"}, "bound"),
        ("lond", {"gamma_exponent": 2}, "power"),
        ("lond", {"bound": 2.5}, "bound"),
        ("lond", {"bound": 10**12}, "bound"),
        ("lond", {"original": 1}, "original"),
        ("lord", {"w0": 0.02, "b0": 0.04}, "b0"),
        ("lord++", {"w0": 0.06}, "w0"),
        ("lord-discard", {"w0": 0.03}, "w0"),
        ("saffron", {"lambda": float("nan")}, "lambda"),
        ("decay-lord", {"decay": 0.99999}, "decay"),
        ("weighted-lord", {"abstain": True}, "abstain"),
        ("batch-bh", {"fdp_epsilon": 0.05}, "fdp_epsilon"),
    ],
)
def test_bad_parameters_are_refused_by_name(procedure, params, named):
    with pytest.raises(Refused, match=named):
        Stream(procedure, params=params)
