"""Worked examples of the extensions, from the authors' programs or a separate script, and some done by hand."""

from math import log

import pytest

from processor import Refused, Stream, sample_size
from processor.legacy.unpooled_looks import always_valid_interval, always_valid_p
from tests.support.engine import (
    EXAMPLE_GAMMA,
    configure,
    decisions,
    discoveries,
    final_levels,
    finish,
    levels,
    observe,
    play,
    serial,
    start,
)

P = (0.001, 0.5, 0.002, 0.3, 0.004)


def printed(values):
    """Examples are printed to seven decimals, or six."""
    return pytest.approx(values, abs=6e-8)


def run(procedure, params=None, alpha=0.05, p=P, starts=None, finishes=None, gamma=EXAMPLE_GAMMA):
    script = [configure(procedure, alpha, ({"gamma": gamma} if gamma else {}) | (params or {}))]
    for n, p_value in enumerate(p):
        script.append(start(n, **{name: values[n] for name, values in (starts or {}).items()}))
        script.append(finish(n, p_value, **{name: values[n] for name, values in (finishes or {}).items()}))
    return play(script)


@pytest.mark.parametrize(
    ("procedure", "params", "starts", "expected"),
    [
        ("weighted-lord", {"w0": 0.025, "decay": 0.9}, None, (0.0125, 0.015, 0.0050625, 0.02493, 0.0081169)),
        (
            "weighted-lord",
            {"w0": 0.025, "decay": 1},
            {"penalty_weight": (1, 2, 2, 1, 0.5), "prior_weight": (0.5, 1, 1.02, 2, 1)},
            (0.00625, 0.0114583, 0.00425, 0.036597, 0.0256781),
        ),
        ("decay-lord", {"decay": 0.9}, None, (0.025, 0.0308333, 0.01175, 0.0305375, 0.0133902)),
        ("decay-saffron", {"decay": 0.9}, None, (0.0125, 0.02375, 0.022625, 0.0328625, 0.0308262)),
    ],
)
def test_weights_and_decay(procedure, params, starts, expected):
    records = run(procedure, params, starts=starts)
    assert final_levels(records) == printed(expected)
    assert discoveries(records) == [1, 3, 5]


def test_decay_addis_by_hand():
    # α·(τ − λ) = 0.0125. Tests 2 and 4 count. The floor 1 − δ = 0.1 passes γ from γ_3 on.
    expected = [
        0.0125 * x
        for x in (1 / 2, 1 / 2 + 0.9 / 2, 1 / 6 + 0.81 / 6, 1 / 6 + 0.729 / 6 + 0.9 / 2, 0.1 + 0.6561 / 12 + 0.81 / 6)
    ]
    assert final_levels(run("decay-addis", {"decay": 0.9})) == pytest.approx(expected)


def test_abstaining_stops_and_starts_afresh():
    records = run("weighted-lord", {"w0": 0.025, "decay": 0.9, "abstain": True}, p=[0.001] + [0.9] * 23)
    outcomes = [each.outcome for each in decisions(records)]
    # Wealth after test t ≥ 2 is 0.9^(t−1)·0.025·(1/(t+1) + 1/t), which is first below 0.05·w0 at t = 13.
    # The decayed count of discoveries, 0.9^(t−1), is first below 0.1 after test 23.
    assert outcomes == ["discovery"] + ["no-discovery"] * 12 + ["abstained"] * 10 + ["no-discovery"]
    assert final_levels(records)[-1] == pytest.approx(0.0125)


def test_contextual_lord():
    records = run("contextual-lord", {"max_share": 1}, starts={"prior_weight": (1, 2, 0.5, 1, 3)})
    assert final_levels(records) == printed((0.0125, 0.0375, 0, 0, 0))


def test_contextual_lord_learns_from_labels():
    def level_of(kind):
        kinds = [{"kind": "good" if n % 2 else "bad"} for n in range(60)] + [{"kind": kind}]
        return final_levels(run("contextual-lord", p=[0.9, 1e-9] * 30 + [0.5], starts={"labels": kinds}, gamma="lord"))[
            -1
        ]

    # The overall rate is 31/62. A label with 30 tests, shrunk by 20 average ones, has the rate 40/50 or 10/50.
    assert [level_of("good"), level_of("bad")] == pytest.approx([1.6 * level_of("new"), 0.4 * level_of("new")])


def test_sidak():
    assert final_levels(run("sidak"))[:3] == printed((0.0253206, 0.0085124, 0.0042653))


@pytest.mark.parametrize(
    ("procedure", "expected"),
    [
        ("addis-spending", (0.0125, 0.0041667, 0.0041667, 0.0041667, 0.0020833, 0.00125)),
        ("addis-graph", (0.0125, 0.0041667, 0.0041667, 0.004375, 0.0021528, 0.0013591)),
        ("addis-graph-uniform", (0.0125, 0.0041667, 0.0041667, 0.0083333, 0.00375, 0.0020833)),
        ("closed-addis-spending", (0.0125, 0.0125, 0.0041667, 0.0041667, 0.0041667, 0.0041667)),
        ("addis-graph-fdr", (0.0125, 0.0104167, 0.0041667, 0.004375, 0.0168403, 0.0271751)),
    ],
)
def test_addis_graph(procedure, expected):
    lags = None if procedure.endswith("fdr") else {"lag": (0, 1, 1, 0, 1, 2)}
    records = run(procedure, {"tau": 0.8, "lambda": 0.3}, p=(0.001, 0.5, 0.9, 0.002, 0.0001, 0.04), starts=lags)
    assert final_levels(records) == printed(expected)


def test_sast():
    records = run(
        "sast", {"window": 4}, p=[None] * 6, finishes={"local_fdr": (0.01, 0.9, 0.08, 0.3, 0.02, 0.07)}, gamma=None
    )
    assert final_levels(records) == [0.5, 0.5, 0.5, 0.3, 0.3, 0.08]  # The barriers 1, 0.9 and 0.9 stop at the cap.
    assert discoveries(records) == [1, 3, 5, 6]


def test_sast_decides_nothing_during_its_burn_in():
    records = run(
        "sast", {"burn_in": 10}, p=[None] * 11, finishes={"z": [5 + n / 10 for n in range(10)] + [5.5]}, gamma=None
    )
    assert [each.outcome for each in decisions(records)] == ["abstained"] * 10 + ["discovery"]


def found_after_each(records, tests):
    return [
        [each.index for each in decisions(records) if each.outcome == "discovery" and each.offset <= 2 * n]
        for n in range(1, tests + 1)
    ]


def test_toad():
    p = (0.015, 0.5, 0.012, 0.025, 0.035)
    records = run("toad", p=p, starts={"deadline": (3, 2, 5, 4, 5)}, gamma=[0.2] * 5)
    assert found_after_each(records, 5) == [[], [], [1, 3], [1, 3, 4], [1, 3, 4, 5]]
    assert discoveries(run("toad", p=p, gamma=[0.2] * 5)) == []


@pytest.mark.parametrize(("params", "reshaped"), [({}, 1 / 2), ({"bound": 5}, 1 / (137 / 60))])
def test_toad_under_any_dependence(params, reshaped):
    assert final_levels(run("toad", {"any_dependence": True} | params, p=[0], gamma=[0.2] * 5)) == pytest.approx(
        [0.01 * reshaped]
    )


@pytest.mark.parametrize(
    ("procedure", "cut", "expected", "found"),
    [
        ("rewarded-spending", 0, (0.1, 0.0633333, 0.0583333, 0.0308333, 0.02625), [2]),
        ("rewarded-spending", 0.5, (0.05, 0.0216667, 0.0266667, 0.0166667, 0.025), [2]),
        ("rewarded-lord", 0, (0.05, 0.0216667, 0.0691667, 0.0420833, 0.1272917), [2, 4]),
        ("rewarded-lord", 0.5, (0.025, 0.0158333, 0.0483333, 0.0166667, 0.0208333), [2]),
    ],
)
def test_rewarded(procedure, cut, expected, found):
    support = {"support": [[0.01, 0.04, 0.2, 0.6, 1]] * 5}
    records = run(procedure, {"lambda": cut, "spread": 2}, 0.2, (0.6, 0.01, 1, 0.04, 0.2), finishes=support)
    assert final_levels(records) == printed(expected)
    assert discoveries(records) == found


@pytest.mark.parametrize(
    ("most", "samples", "level", "stake", "reward"),
    [(10, 4, 0.0047256, 0.00475, 0.0493518), (1, 1, 0.00065970, 0.00066358, 0.0558824)],
)
def test_cost_aware(most, samples, level, stake, reward):
    stream = Stream("cost-aware")
    answer = stream.start("a", max_samples=most)
    assert (answer.sample_size, answer.level) == (samples, printed(level))
    stream.finish("a", 0)
    # With unbounded power, 1/level − 1 = 1/stake, which shows the wealth.
    next_level = stream.start("b", effect_size=100, prior_null=0.5).level
    assert next_level / (1 - next_level) / 0.1 == printed(0.0475 - stake + reward)


def test_false_discovery_bound():
    records = play([configure("uncorrected", 0.05, {"fdp_epsilon": 0.05}), *serial([0.5] * 40)])
    assert [each.false_discovery_bound for each in decisions(records)] == [
        int(2.1626294 * (1 + 0.05 * n)) for n in range(1, 41)
    ]
    assert decisions(records)[-1].false_discovery_bound == 6


def test_lord_ci():
    effects = {"effect": (3.2, 0.5, -2.9, 1, 2.9), "standard_error": [1] * 5}
    records = run("lord-ci", alpha=0.1, p=[None] * 5, finishes=effects)
    assert final_levels(records) == printed((0.025, 0.0333333, 0.0125, 0.0566667, 0.0208333))
    ends = [end for each in decisions(records) if each.interval for end in (each.interval.low, each.interval.high)]
    reported = ((3.2, 2.2414027), (-2.9, 2.4977055), (2.9, 2.3109913))
    assert ends == printed([centre + side * margin for centre, margin in reported for side in (-1, 1)])


def test_e_lond():
    records = run("e-lond", p=[None] * 5, finishes={"e_value": (41, 0.5, 130, 2, 150)})
    assert final_levels(records) == printed((0.025, 0.0166667, 0.0083333, 0.0075, 0.005))
    assert discoveries(records) == [1, 3]


def test_online_bh_and_ebh():
    e_values, found = (60, 45, 1, 150, 26), [[], [], [], [1, 2, 4], [1, 2, 4, 5]]
    by_e = {"p": [None] * 5, "finishes": {"e_value": e_values}, "gamma": [0.2] * 5}
    assert found_after_each(run("online-ebh", **by_e), 5) == found
    assert found_after_each(run("online-bh", p=[1 / e for e in e_values], gamma=[0.2] * 5), 5) == found
    assert discoveries(run("e-lond", **by_e)) == [4]


def test_always_valid_p():
    assert always_valid_p(0.4, 0.02, 0.5) == printed(0.0905042)
    assert always_valid_p(0.03, (0.1 * 0.9 + 0.13 * 0.87) / 2000, 0.02) == printed(0.0648603)
    assert always_valid_p(1.0, 0.0, 0.5) == 1


def test_a_look_of_the_first_revision_publishes_its_p_value_effect_and_interval():
    records = play(
        [configure("uncorrected", 0.1), start("a", sequential={"effect_scale": 0.5}), observe("a", 100, 0.4)],
        revision=1,
    )
    (decision,), margin = decisions(records), (0.02 * 0.27 / 0.25 * log(0.27 / (0.02 * 0.1**2))) ** 0.5
    assert (decision.p_value, decision.effect) == printed((0.0905042, 0.4))
    assert (decision.interval.low, decision.interval.high) == pytest.approx((0.4 - margin, 0.4 + margin))
    assert always_valid_interval(0.4, 0.02, 0.5, decision.p_value)[0] == pytest.approx(0, abs=1e-12)


def test_a_finish_of_the_first_revision_decides_on_the_best_look():
    looks = [observe("a", 100, 0.4), observe("a", 200, 0.0)]
    (decision,) = decisions(play([start("a", sequential={"effect_scale": 0.5}), *looks, finish("a")], revision=1))
    assert (decision.outcome, decision.p_value) == ("no-discovery", printed(0.0905042))


def test_lord_and_alpha_investing_by_hand():
    assert final_levels(run("lord"))[:4] == pytest.approx(
        (0.0025, 0.005 / 6 + 0.0225, 0.005 / 12 + 0.0075, 0.00025 + 0.00375 + 0.0225)
    )
    stakes = (0.025 / 2, 0.075 / 2, 0.0375 / 3, 0.0875 / 2)
    assert final_levels(run("alpha-investing", gamma=None))[:4] == pytest.approx(
        [stake / (1 + stake) for stake in stakes]
    )


def test_bounded_lord_dependent_meets_its_condition_exactly():
    found = final_levels(run("lord-dependent", {"bound": 20}, p=[1] * 20, gamma=None))
    assert sum(level / 0.005 * (1 + log(t)) for t, level in enumerate(found, 1)) == pytest.approx(1)


def test_a_retest_is_a_test_of_its_own():
    script = [configure("alpha-spending", 0.05, {"retest_after": 1, "gamma": EXAMPLE_GAMMA}), *serial([0.9, 0.8, 0.7])]
    records = play(script)
    assert [(each.experiment_id, each.retest_of) for each in levels(records)] == [
        ("1", None),
        ("2", None),
        ("1#retest", "1"),
        ("3", None),
        ("2#retest", "2"),
    ]
    assert final_levels(records) == pytest.approx([0.05 * term for term in EXAMPLE_GAMMA[:5]])
    assert [each.p_value for each in decisions(records) if each.retest_of] == [0.9, 0.8]
    with pytest.raises(Refused, match="retest_after"):
        Stream("saffron", retest_after=1)


def test_sample_size():
    # Lehr's rule for 80% power at 5%, two-sided: 2·(1.960 + 0.8416)² = 15.7 over the squared standardised effect.
    assert sample_size(0.05, 0.1) == 1570
    assert sample_size(0.025, 0.2, 2, two_sided=False) == 1570
    with pytest.raises(ValueError, match="level"):
        sample_size(None, 0.1)
