"""Margins and the further forms of a row, through the engine."""

from math import exp, sqrt
from statistics import NormalDist

import pytest

from processor.audit.invariants import Invariants
from processor.wire.event_codec import decode_event, encode_event
from tests.support.engine import as_bytes, configure, decisions, finish, gist, levels, play, start, updates
from tests.support.margins import (
    CUPED_SUMS,
    DO_NO_HARM,
    MORE_REFUNDS,
    PLAIN_SUMS,
    RATIO_SUMS,
    REVENUE,
    WORKED_MARGINS,
    arms,
    guarded_by,
)
from tests.support.plans import ONE_GOAL, PLAN_RULES, experiment, look, rate, two_arms
from tests.support.stopping import counts

PHI = NormalDist().cdf
EARLY = {"sequential": {"max_count": 30_000}}
SAFE = WORKED_MARGINS["do no harm"][0][1]["results"]


def estimate(z, count=None, metric=None, variant="treatment", error=0.001):
    return {"variant": variant, "metric": metric, "effect": z * error, "standard_error": error, "count": count}


def of_the_mixture(z, r):
    return sqrt(1 + r) * exp(-z * z * r / (1 + r) / 2) / (2 * PHI(z * sqrt(r / (1 + r))))


@pytest.mark.parametrize("name", WORKED_MARGINS)
def test_the_worked_values_in_json_and_in_avro(name):
    events, p_value, winner = WORKED_MARGINS[name]
    for script in (events, [encode_event(decode_event(as_bytes(each))) for each in events]):
        (decision,) = decisions(play(script, restart_after=lambda place: True))
        assert (decision.p_value, decision.winner) == (pytest.approx(p_value, rel=1e-9), winner)
        assert decision.do_no_harm == name.startswith("do no harm")


def test_a_decision_gives_the_effect_as_measured_and_the_margin():
    *_, decision = play(experiment(guarded_by(0.001), MORE_REFUNDS))
    goal, refund = decision.comparisons
    assert (goal.margin, goal.within_margin) == (None, None)
    assert refund.effect == pytest.approx(13 / 20_000)
    assert (refund.margin, refund.direction, refund.count, refund.within_margin) == (0.001, "decrease", 20_000, False)
    assert decision.reason == "treatment helped, but did not show that it stays within the margin on refund"
    assert play(experiment(guarded_by(0.001) | {"margins": {}}, MORE_REFUNDS))[-1].winner == "treatment"


def test_a_guardrail_that_is_clearly_worse_but_within_its_margin_holds_nothing_back():
    rows = counts(20_000, 2000, 2400, (200, 290))
    assert play(experiment(guarded_by(0.01), rows))[-1].winner == "treatment"
    assert play([start("a", **guarded_by(0.01, **EARLY)), look("a", rows)])[-1].winner == "treatment"
    assert play(experiment(guarded_by(0.01) | {"margins": None}, rows))[-1].winner is None


def test_the_goal_counts_for_each_way_to_win_and_a_margin_for_each_variant():
    plan = guarded_by(0.004, variants=["blue", "green", "dropped"]) | {
        "goals": {"purchase": "increase", "b": "increase"}
    }
    z = {"blue": (8, 0, 0.1), "green": (4, 0, -1)}  # A refund's z from the edge is 4 less this.
    rows = [
        estimate(each, None, metric, name)
        for name in z
        for metric, each in zip(("purchase", "b", "refund"), z[name], strict=True)
    ]
    *_, decision = play(experiment(plan, rows))
    assert 3 * PHI(-3.9) < 6 * PHI(-4)
    assert (decision.winner, decision.p_value) == ("blue", pytest.approx(3 * PHI(-3.9)))
    rows[2]["effect"] = 0.002
    *_, decision = play(experiment(plan, rows))
    assert (decision.winner, decision.p_value) == ("green", pytest.approx(6 * PHI(-4)))
    assert decision.reason.startswith("blue helped, but")


def test_a_variant_that_harms_and_leaves_a_margin_in_doubt_is_not_said_to_have_won_otherwise():
    plan = guarded_by(0.001) | {"guardrails": {"refund": "decrease", "crash": "decrease"}}
    rows = [estimate(8, metric="purchase"), estimate(0, metric="refund"), estimate(5, metric="crash")]
    assert play(experiment(plan, rows))[-1].reason is None
    assert (
        "held back because it is worse on crash"
        in play(experiment(plan | {"margins": {"refund": 0.01}}, rows))[-1].reason
    )


@pytest.mark.parametrize(
    ("sequential", "p_value"),
    [
        ({"max_count": 30_000}, 2 * PHI(-5 * sqrt(0.5))),
        ({"expected_count": 30_000}, of_the_mixture(5, r=8)),
        ({"effect_scale": 0.003}, of_the_mixture(5, r=9)),
    ],
)
def test_at_a_look_a_margins_p_value_allows_for_all_looks(sequential, p_value):
    rows = [estimate(9, 15_000, "purchase"), estimate(1, 15_000, "refund", error=20)]
    guarded = [start("a", **guarded_by(120, sequential=sequential)), look("a", rows)]
    do_no_harm = [start("a", **DO_NO_HARM, sequential=sequential), look("a", [estimate(0, 15_000)])]
    for script in (guarded, do_no_harm):
        (decision,) = decisions(play(script))
        assert (decision.winner, decision.p_value) == ("treatment", pytest.approx(p_value))
    assert -0.005 < decision.interval.low < 0 and decision.interval.low == pytest.approx(-decision.interval.high)


def test_the_goal_and_the_margin_must_pass_at_one_look():
    def at(count, goal, refund):
        return look("a", [estimate(goal, count, "purchase"), estimate(refund, count, "refund")])

    script = [start("a", **guarded_by(0.004, **EARLY)), at(15_000, 5, 2), at(30_000, 3, -1)]
    first, last = updates(script)
    assert [(each.within_margin, each.blocks_win) for each in first.comparisons] == [(None, False), (False, True)]
    assert (first.advice, first.comparisons[0].control_mean, last.comparisons[1].within_margin) == (
        "continue",
        None,
        True,
    )
    (decision,) = decisions(play(script, restart_after=lambda place: True))
    assert (decision.outcome, decision.p_value) == ("no-discovery", pytest.approx(2 * PHI(-3)))


@pytest.mark.parametrize(("z", "advice"), [(-2, "continue"), (-5, "stop-futile"), (-10, "stop-harm")])
def test_advice_is_measured_from_the_edge(z, advice):
    (update,) = updates([start("a", **DO_NO_HARM, **EARLY), look("a", [estimate(z, 15_000)])])
    assert (update.advice, update.do_no_harm, update.comparisons[0].effect) == (advice, True, z / 1000)


def test_a_complete_variant_keeps_its_estimate_across_a_restart():
    first = [estimate(1, 30_000, variant="blue"), estimate(2, 20_000, variant="green")]
    script = [
        start("a", **ONE_GOAL, **EARLY, variants=["blue", "green"]),
        look("a", first),
        look("a", [estimate(3, 30_000, variant="green")]),
    ]
    (decision,) = decisions(play(script, restart_after=lambda place: True))
    assert (decision.ended_by, [each.effect for each in decision.comparisons]) == ("max-count", [0.001, 0.003])


@pytest.mark.parametrize("name", ["sums", "a ratio", "a covariate"])
def test_sums_serve_in_a_look(name):
    (_, ended), p_value, _ = WORKED_MARGINS[name]
    (update,) = updates([start("a", **REVENUE, sequential={"max_count": 10_000}), look("a", ended["results"])])
    assert (update.p_value, update.progress) == (pytest.approx(2 * p_value), 1)


def test_the_split_is_checked_on_the_randomised_units():
    plan = REVENUE | {"traffic": {"control": 1, "treatment": 1}}
    control, treatment = RATIO_SUMS
    more_orders = treatment | {"denominator_sum": 2500, "denominator_sum_squares": 7120, "sum_products": 162_000}
    assert gist(play(experiment(plan, [control, more_orders]))[-1]) == "no-discovery"
    assert "sample ratio mismatch" in play(experiment(plan, [control, treatment | {"count": 11_000}]))[-1].message


@pytest.mark.parametrize("rule", PLAN_RULES)
def test_every_rule_that_takes_plans_takes_margins(rule):
    fields = {"batch": 0, "batch_size": 1}
    records = play(
        [configure(rule, 0.1), start("a", **DO_NO_HARM, **fields), finish("a", results=two_arms(2000, 2300))]
    )
    assert [(each.do_no_harm, each.winner, each.comparisons[0].within_margin) for each in decisions(records)] == [
        (True, "treatment", True)
    ]


@pytest.mark.parametrize("other", [{}, ONE_GOAL, guarded_by(0.004)])
def test_a_stream_holds_the_kind_of_its_first_start(other):
    for first, second in ((DO_NO_HARM, other), (other, DO_NO_HARM)):
        script = [
            start("refused", **second | {"lag": -1}),
            start("a", **first),
            start("b", **second),
            start("c", **first),
        ]
        _, level, refusal, again = play(script, restart_after=lambda place: True)
        assert refusal.code == "invalid" and "use another stream" in refusal.message
        assert (level.do_no_harm, again.do_no_harm, again.index) == (first is DO_NO_HARM, first is DO_NO_HARM, 2)


def test_a_retest_keeps_its_kind_and_its_margins():
    script = [
        configure("lond", params={"retest_after": 1}),
        *experiment(DO_NO_HARM, two_arms(2000, 2000)),
        start("b", **DO_NO_HARM),
    ]
    first, retest = decisions(play(script))
    assert (retest.retest_of, retest.do_no_harm, retest.comparisons) == ("a", True, first.comparisons)


def test_the_audits_own_checks_catch_a_mixed_stream_and_a_winner_past_its_margin():
    def broken(records):
        check = Invariants().check
        return next(filter(None, map(check, records)), None)

    records = play([*WORKED_MARGINS["within a margin"][0], start("b")])
    assert broken(records) is None
    records[2].do_no_harm = True
    assert "both" in broken(records)
    records[1].comparisons[1].p_value = 0.2
    assert "margin" in broken(records)


@pytest.mark.parametrize(
    ("plan", "phrase"),
    [
        *((guarded_by(margin), "margins gives 'refund' the margin") for margin in (0, -0.004, float("nan"), 1e31)),
        (guarded_by(None), "margins"),
        (guarded_by("much"), "margins"),
        (ONE_GOAL | {"margins": {"refund": 0.004}}, "margins names 'refund', which is neither"),
        ({"margins": {"purchase": 0.004}}, "margins needs goals"),
        (DO_NO_HARM | {"goals": {"purchase": "increase", "signup": "increase"}}, "the only goal"),
    ],
)
def test_a_bad_margin_is_named_and_spends_nothing(plan, phrase):
    refusal, level = play([start("a", **plan), start("a", **ONE_GOAL)])
    assert (refusal.code, level.index) == ("invalid", 1) and phrase in refusal.message


def but(rows, **fields):
    return [rows[0], rows[1] | fields]


BAD_ROWS = [
    (REVENUE, but(PLAIN_SUMS, sum_squares=348_000), "no data could give: sum_squares is 348,000, below"),
    (REVENUE, but(PLAIN_SUMS, sum_squares=-1), "sum_squares"),
    (REVENUE, but(RATIO_SUMS, denominator_sum_squares=100), "no data could give: denominator_sum_squares"),
    (REVENUE, but(CUPED_SUMS, covariate_sum_squares=100), "no data could give: covariate_sum_squares"),
    (REVENUE, but(CUPED_SUMS, sum_products=5_000_000), "correlation beyond 1"),
    (REVENUE, but(RATIO_SUMS, denominator_sum=0, denominator_sum_squares=0, sum_products=0), "denominator_sum of 0"),
    (REVENUE, but(RATIO_SUMS, denominator_sum=1e-200), "so near 0"),
    (REVENUE, but(RATIO_SUMS, sum_products=None), "as a ratio it also needs sum_products"),
    (REVENUE, but(RATIO_SUMS, covariate_sum=1), "not both"),
    (REVENUE, [PLAIN_SUMS[0], RATIO_SUMS[1]], "as a ratio, and results[0] gives it as plain sums"),
    (REVENUE, [RATIO_SUMS[0], CUPED_SUMS[1]], "need one form"),
    (REVENUE, [rate("control", 5), PLAIN_SUMS[1]], "need one form"),
    (REVENUE, [rate("control", 5), estimate(1, 500)], "need one form"),
    (DO_NO_HARM, [rate("control", 5), arms(count=(9, 9), mean=(0, 0), variance=(1, 1))[1]], "need one form"),
    (guarded_by(1), [estimate(1, 500, "purchase"), *MORE_REFUNDS[2:]], "the margin of 1 on 'refund' is too large"),
    (
        guarded_by(0.1),
        [
            estimate(1, 500, "purchase"),
            {"variant": "treatment", "metric": "refund", "effect": 0, "two_sided_p_value": 1},
        ],
        "only a p-value",
    ),
]


@pytest.mark.parametrize(("plan", "rows", "phrase"), BAD_ROWS)
def test_a_bad_row_is_named_and_the_test_goes_on(plan, rows, phrase):
    for sequential, event in (({}, finish("a", results=rows)), (EARLY, look("a", rows))):
        _, refusal, repeat = play([start("a", **plan, **sequential), event, start("a", **plan, **sequential)])
        assert refusal.code == "invalid" and refusal.message.startswith("results[1]") and phrase in refusal.message
        assert repeat.outcome is None


def test_a_metric_keeps_its_form_from_look_to_look():
    begun = [start("a", **REVENUE, **EARLY), look("a", CUPED_SUMS)]
    later = [row | {"count": 10_500} for row in PLAIN_SUMS]
    for event in (look("a", later), finish("a", results=later)):
        assert (
            "results[1] gives 'revenue' as a value for each user, and earlier looks"
            in play([*begun, event])[-1].message
        )
    too_few = arms(count=(50, 50), sum=(1, 1), sum_squares=(1, 1))
    assert len(updates([begun[0], look("a", too_few), look("a", [estimate(1, 500)])])) == 2


def test_an_estimate_in_a_look_needs_a_count_that_grows():
    looks = [look("a", [estimate(1, count)]) for count in (None, 5000, 5000, 4000)]
    _, missing, repeat, fallen = play([start("a", **ONE_GOAL, **EARLY), *looks])
    assert (missing.code, repeat.code, fallen.code) == ("invalid", "duplicate", "conflict")
    assert "give the smaller arm's" in missing.message


def test_numbers_as_text_and_a_repeated_start():
    as_text = [{name: str(value) for name, value in row.items()} for row in RATIO_SUMS]
    script = [
        start("a", **REVENUE, margins={"revenue": "2"}),
        start("a", **REVENUE, margins={"revenue": 2.0}),
        finish("a", results=as_text),
    ]
    assert list(map(gist, play(script))) == ["level", "duplicate", "discovery"]


def test_what_the_last_release_took_or_refused_it_still_does():
    mixed = [rate("control", 2000), arms(count=(20_000,) * 2, mean=(0, 0.12), variance=(0, 0.1))[1]]
    assert gist(play(experiment(ONE_GOAL, mixed))[-1]) == "discovery"
    assert gist(play([start("a", margins="wide")])[0]) == "level"
    assert not levels(play([start("a", **DO_NO_HARM)], revision=2))[0].do_no_harm
    for rows in (PLAIN_SUMS, [estimate(9, 500)]):
        assert [gist(play(experiment(REVENUE, rows), revision=each)[-1]) for each in (2, 3)] == ["invalid", "discovery"]
