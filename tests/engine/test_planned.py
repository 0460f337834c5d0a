"""Planned experiments: counts in, the variant to ship out."""

from statistics import NormalDist

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processor.audit.invariants import Invariants
from processor.engine.events import Event
from processor.inference.results import Result
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.inputs import Design, Evidence
from processor.wire.event_codec import decode_event, encode_event
from processor.wire.record_codec import avro_encoder, decode_record, to_json
from tests.support.deployment import by_stream
from tests.support.effort import draws
from tests.support.engine import abandon, as_bytes, configure, decisions, finish, gist, levels, notices, play, start
from tests.support.plans import (
    EVEN_TRAFFIC,
    GREEN_HELD_BACK,
    GUARDED,
    ONE_GOAL,
    PLAN_RULES,
    WORKED,
    experiment,
    look,
    planned_script,
    rate,
    three_arms,
    two_arms,
)

GAIN = two_arms(2000, 2240)
ESTIMATE = {"variant": "treatment", "effect": 0.01, "standard_error": 0.001}


def decide(plan, results):
    (decision,) = decisions(play(experiment(plan, results)))
    return decision


@pytest.mark.parametrize("name", WORKED)
def test_worked_values_in_json_and_avro(name):
    events, p_value, winner = WORKED[name]
    (decision,) = decisions(play(events))
    assert (decision.p_value, decision.winner) == (pytest.approx(p_value, rel=1e-9), winner)
    assert decisions(play([encode_event(decode_event(as_bytes(event))) for event in events])) == [decision]


def test_a_decision_explains_itself():
    decision = decide(GUARDED, GREEN_HELD_BACK)
    assert [(each.variant, each.metric, each.harmful) for each in decision.comparisons] == [
        ("blue", "purchase", False),
        ("blue", "refund", False),
        ("green", "purchase", False),
        ("green", "refund", True),
    ]
    assert [each.effect for each in decision.comparisons] == pytest.approx([0.0115, 0.0005, 0.02, 0.003])
    assert decision.comparisons[0].p_value == pytest.approx(1.848425946e-4 / 2)
    assert decision.reason == "green would have won, but was held back because it is worse on refund"
    error = (0.10575 * (1 - 0.10575) * 40_000 / 39_999 / 10_000) ** 0.5
    margin = error * NormalDist().inv_cdf(1 - decision.threshold / 2)
    assert (decision.effect, decision.standard_error) == pytest.approx((0.0115, error))
    assert (decision.interval.low, decision.interval.high) == pytest.approx((0.0115 - margin, 0.0115 + margin))


@pytest.mark.parametrize(
    ("purchases", "refunds", "winner", "held"),
    [
        ((2000, 2400, 2400), (200, 200, 200), "blue", None),  # A tie.
        ((2000, 9000, 9900), (200, 200, 200), "green", None),  # Both p-values underflow to 0.
        ((2000, 2400, 2300), (200, 200, 300), "blue", None),  # Green would have lost anyway.
        ((2000, 2000, 2400), (200, 200, 300), None, "green"),
        ((2000, 2000, 2100), (200, 200, 300), None, None),
        ((2000, 2300, 2400), (200, 300, 300), None, "green"),
        ((2000, 2000, 2000), (200, 50, 50), None, None),  # A guardrail never wins.
    ],
)
def test_who_wins(purchases, refunds, winner, held):
    decision = decide(GUARDED, three_arms(purchase=purchases, refund=refunds))
    assert (decision.winner, decision.reason and decision.reason.split()[0]) == (winner, held)
    assert (decision.outcome == "discovery", decision.interval is not None) == (bool(winner),) * 2


def test_with_every_variant_held_back_the_p_value_is_1():
    assert decide(GUARDED, three_arms(purchase=(2000, 2300, 2400), refund=(200, 300, 300))).p_value == 1


@pytest.mark.parametrize(("two_sided", "wins"), [(0.05, False), (0.0501, True)])
def test_other_goals_hold_back_too_and_the_metrics_share_five_percent(two_sided, wins):
    plan = {"goals": {"a": "increase", "b": "increase"}, "guardrails": {"c": "decrease"}}
    rows = [("a", 1, 2e-6), ("b", -1, two_sided), ("c", 1, 0.9)]
    results = [{"variant": "treatment", "metric": m, "effect": e, "two_sided_p_value": p} for m, e, p in rows]
    decision = decide(plan, results)
    assert (decision.winner is not None, decision.interval, decision.standard_error) == (wins, None, None)
    assert decision.p_value == pytest.approx(2e-6 if wins else 1)


def test_an_effect_that_was_rounded_to_0_never_wins():
    assert decide(ONE_GOAL, [{"variant": "treatment", "effect": 0, "two_sided_p_value": 1e-9}]).p_value > 0.5


def test_a_dropped_variant_still_counts():
    decision = decide(GUARDED, three_arms(purchase=(2000, 2240), refund=(200, 200)))
    assert (decision.winner, decision.p_value) == ("blue", pytest.approx(2 * 4.863124058e-5))
    assert decide(ONE_GOAL, GAIN[:1]).p_value == 1


def test_a_repeat_brings_the_whole_answer():
    script = experiment(GUARDED, GREEN_HELD_BACK)
    repeats = [script[0] | {"control": "control"}, finish("a", results=GREEN_HELD_BACK[::-1])]
    _, decision, *answers = play(script + repeats, restart_after=lambda place: True)
    for notice in answers:
        assert notice.code == "duplicate"
        for name in ("outcome", "p_value", "winner", "comparisons", "effect", "standard_error", "interval", "reason"):
            assert getattr(notice, name) == getattr(decision, name)


def test_results_before_their_start_are_held_and_checked_when_it_comes():
    script = [finish("a", results=GAIN), finish("b", results=GAIN), finish("c", results=GAIN), finish("d", 1e-9)]
    script += [start("a", **ONE_GOAL), start("b", **GUARDED), start("c"), start("d", **ONE_GOAL)]
    records = play(script)
    assert " ".join(map(gist, records[4:])) == "level discovery level invalid level invalid level invalid"
    assert (records[5].winner, records[5].held) == ("treatment", True)


@pytest.mark.parametrize("plan", [{}, ONE_GOAL])
def test_a_backfill_counts_as_any_other_and_says_that_it_is_past(plan):
    end = finish("a", results=GAIN) if plan else finish("a", 1e-9)
    past, present = (play([start("a", backfill=each, **plan), end, end, start("b")]) for each in (True, False))
    assert [each.backfill for each in past] == [True, True, True, False]
    assert not any(each.backfill for each in present)
    assert [each.level for each in past] == [each.level for each in present]


@pytest.mark.parametrize("first", [True, False])
def test_a_start_that_differs_only_in_backfill_is_a_repeat_and_the_first_mark_stands(first):
    again = start("a", backfill=not first)
    _, repeat, other, decision = play([start("a", backfill=first), again, again | {"batch": "b"}, finish("a", 0.5)])
    assert (repeat.code, repeat.backfill, other.code, decision.backfill) == ("duplicate", first, "conflict", first)


def test_a_retest_keeps_the_winner():
    near_miss = three_arms(purchase=(2000, 2000, 2225), refund=(200, 200, 200))
    script = [configure("lord++", params={"retest_after": 1}), start("x")]
    script += [*experiment(GUARDED | {"backfill": True}, near_miss), finish("x", 0), start("b")]
    first, _, retest = decisions(play(script, restart_after=lambda place: True))
    assert (first.outcome, first.winner, retest.outcome, retest.winner) == ("no-discovery", None, "discovery", "green")
    assert (retest.p_value, retest.comparisons, retest.backfill) == (first.p_value, first.comparisons, True)


def test_without_goals_a_plans_other_fields_are_still_ignored():
    extras = {"variants": 3, "control": {"arm": "A"}, "traffic": 0.5, "guardrails": ["latency"]}
    assert play([start("a", **extras), finish("a", 1e-9)]) == play([start("a"), finish("a", 1e-9)])


MANY = [f"v{n}" for n in range(129)]


@pytest.mark.parametrize(
    ("fields", "code", "phrase"),
    [
        ({"goals": {}}, "invalid", "goals is empty"),
        ({"goals": ["purchase"]}, "invalid", "goals is ['purchase']"),
        ({"goals": {"purchase": "up"}}, "invalid", "'purchase' the direction 'up'"),
        ({"goals": {" ": "increase"}}, "invalid", "goals has an empty name"),
        ({"goals": {"é" * 129: "increase"}}, "too-large", "goals has a name longer"),
        ({"guardrails": {"refund": None}}, "invalid", "guardrails"),
        ({"guardrails": {"purchase": "decrease"}}, "invalid", "which is a goal"),
        ({"variants": []}, "invalid", "variants is empty"),
        ({"variants": "blue"}, "invalid", "variants is 'blue'"),
        ({"variants": ["blue", "blue"]}, "invalid", "'blue' more than once"),
        ({"variants": ["blue", "control"]}, "invalid", "names the control"),
        ({"control": ""}, "invalid", "control has an empty name"),
        ({"variants": MANY}, "too-large", "258 comparisons"),
        ({"traffic": {"control": 1, "blue": 1}}, "invalid", "no weight for 'green'"),
        ({"traffic": EVEN_TRAFFIC | {"red": 1}}, "invalid", "traffic names 'red'"),
        ({"traffic": EVEN_TRAFFIC | {"blue": 0}}, "invalid", "traffic"),
        ({"sequential": {}}, "invalid", "sequential needs max_count"),
        ({"sequential": {"expected_count": 9, "min_cuont": 5}}, "invalid", "unknown key 'min_cuont'"),
        ({"sequential": {"expected_count": 9, "effect_scale": 1}}, "invalid", "not both"),
        ({"sequential": {"effect_scale": 1}, "goals": {"a": "increase", "b": "increase"}}, "invalid", "one goal"),
        ({"goals": None, "sequential": {"expected_count": 9}}, "invalid", "only a start with goals"),
        ({"backfill": "yes"}, "invalid", "backfill"),
    ],
)
def test_a_bad_plan_is_named_and_spends_nothing(fields, code, phrase):
    notice, level = play([start("a", **GUARDED | fields), start("a", **GUARDED)])
    assert (notice.code, level.index) == (code, 1)
    assert phrase in notice.message


def changed_row(**fields):
    return {"results": [GAIN[0], GAIN[1] | fields]}


@pytest.mark.parametrize(
    ("plan", "fields", "phrase"),
    [
        (ONE_GOAL, {}, "results is missing"),
        (ONE_GOAL, {"results": []}, "results is []"),
        (ONE_GOAL, {"results": GAIN, "p_value": 0.01}, "p_value must be left out"),
        (ONE_GOAL, {"results": GAIN, "effect": 0.01}, "effect must be left out"),
        ({}, {"results": GAIN, "p_value": 0.01}, "started without goals"),
        (ONE_GOAL, changed_row(variant="blue"), "results[1] has the undeclared variant 'blue'"),
        (ONE_GOAL, changed_row(metric="clicks"), "results[1] has the undeclared metric 'clicks'"),
        (ONE_GOAL, changed_row(variant="control", metric="purchase"), "results[1] repeats"),
        (ONE_GOAL, changed_row(count=1, conversions=1), "results[1].count"),
        (ONE_GOAL, changed_row(count=20.5), "results[1].count"),
        (ONE_GOAL, changed_row(conversions=20_001), "results[1] has 20,001 conversions"),
        (ONE_GOAL, changed_row(conversions=None), "results[1] has count; it needs"),
        (ONE_GOAL, changed_row(mean=0.1, variance=1), "results[1] has count, conversions, mean, variance"),
        (ONE_GOAL, changed_row(conversions=None, mean=float("nan"), variance=1), "results[1].mean"),
        (ONE_GOAL, changed_row(users=5), "results[1]: object contains unknown field users"),
        (ONE_GOAL, {"results": [ESTIMATE | {"two_sided_p_value": 0.1}]}, "results[0] has effect, standard_error, two"),
        (ONE_GOAL, {"results": [ESTIMATE | {"variant": "control"}]}, "results[0] gives the control an effect"),
        (ONE_GOAL, {"results": GAIN[1:]}, "no row for 'control' on 'purchase'"),
        (GUARDED, {"results": [rate("blue", 5)]}, "results[0] needs a metric"),
        (GUARDED, {"results": GREEN_HELD_BACK[:-1]}, "no row for 'green' on 'refund'"),
    ],
)
def test_bad_results_are_named_and_the_experiment_keeps_running(plan, fields, phrase):
    _, notice, decision = play([start("a", **plan), finish("a") | fields, abandon("a")])
    assert (notice.code, decision.outcome, decision.comparisons) == ("invalid", "abandoned", None)
    assert phrase in notice.message


def test_whole_numbers_may_be_written_as_a_warehouse_does():
    loose = [row | {"count": 20_000.0, "mean": None} for row in GAIN]
    assert decide(ONE_GOAL, loose) == decide(ONE_GOAL, GAIN)


@pytest.mark.parametrize(("treatment_count", "outcome"), [(1104, "no-discovery"), (1106, "invalid"), (894, "invalid")])
def test_sample_ratio_mismatch_at_a_finish(treatment_count, outcome):
    # Of 10,000 users, a tenth has a standard deviation of 30.
    results = two_arms(900, 100, (10_000 - treatment_count, treatment_count))
    plan = ONE_GOAL | {"traffic": {"control": 0.9, "treatment": 0.1}}
    record = play(experiment(plan, results))[-1]
    assert gist(record) == outcome
    assert outcome != "invalid" or record.message.startswith("sample ratio mismatch: 'treatment' on 'purchase'")


def test_the_largest_decision_fits_in_a_kafka_message():
    """In Avro a control character takes one byte, and in JSON six."""
    variants = tuple(f"{n:03}" + "\1" * 220 for n in range(256))
    design = Design(goals={"\1" * 256: "increase"}, variants=variants)
    evidence = Evidence(results=[Result(variant, effect=1 / 3, standard_error=1 / 7) for variant in variants])
    events = [Event("s", "a", body) for body in (design, evidence)]
    (decision,) = decisions(play(list(map(encode_event, events))))
    assert len(decision.comparisons) == 256 and len(to_json(decision)) < 900_000


@pytest.mark.parametrize("name", PLAN_RULES)
def test_a_rule_sees_a_plan_as_its_one_p_value(name):
    script = planned_script(name, 0)
    records = play(script)
    assert {each.code for each in notices(records)} <= {"pending"}
    assert play(script, restart_after=lambda place: True) == records
    plan = GUARDED if "variants" in script[1] else ONE_GOAL
    alone = {str(each["experiment_id"]): decide(plan, each["results"]).p_value for each in script if "results" in each}
    bare = [
        event | {"goals": None, "results": None, "p_value": alone.get(str(event.get("experiment_id")))}
        for event in script
    ]

    def verdicts(found):
        return [(each.experiment_id, each.outcome, each.level, each.p_value) for each in decisions(found)]

    assert verdicts(records) == verdicts(play(bare))
    found = [each for each in decisions(records) if each.outcome == "discovery"]
    assert found and all(each.winner and each.interval.low > 0 for each in found)
    invariants, encode = Invariants(), avro_encoder()
    for record in by_stream(records)[script[0]["stream"]]:
        assert invariants.check(record) is None
        assert decode_record(encode(record)) == decode_record(to_json(record)) == record


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name not in PLAN_RULES])
def test_a_rule_that_decides_on_another_statistic_refuses_a_plan(name):
    (notice,) = play([configure(name), start("a", **ONE_GOAL)])
    assert (notice.code, notice.message.split()[0]) == ("invalid", "goals")


@pytest.mark.parametrize("rule", [configure("addis"), configure("ledger", params={"tau": 0.8})])
def test_a_rule_that_discards_takes_only_one_comparison(rule):
    records = play([rule, start("a", **GUARDED), *experiment(ONE_GOAL, GAIN[:1]), finish("a", results=GAIN)])
    assert list(map(gist, records)) == ["invalid", "level", "invalid", "discovery"]
    assert "tau" in records[0].message and "abandon" in records[2].message


reals = st.sampled_from([0, 5e-324, 1e-200, 1e-9, 0.3, 1, 1e9, 1e100])
signed = st.builds(lambda size, sign: size * sign, reals, st.sampled_from([1, -1]))
counts = st.sampled_from([2, 3, 100, 10**6, 2**53])
summaries = st.fixed_dictionaries({"count": counts, "mean": signed, "variance": reals}) | st.builds(
    lambda count, share: {"count": count, "conversions": int(count * share)}, counts, st.sampled_from([0, 0.01, 1])
)
estimates = st.fixed_dictionaries({"effect": signed, "standard_error": reals}) | st.fixed_dictionaries(
    {"effect": signed, "two_sided_p_value": st.sampled_from([0, 5e-324, 0.01, 1])}
)
scales = st.sampled_from([1e-30, 1, 1e30])
options = st.fixed_dictionaries(
    {},
    optional={
        "sequential": st.fixed_dictionaries({"expected_count": counts})
        | st.fixed_dictionaries({"max_count": counts, "min_count": st.just(2)})
        | st.fixed_dictionaries({"effect_scale": scales}),
        "traffic": st.fixed_dictionaries({"control": scales, "treatment": scales}),
    },
)


@settings(max_examples=draws(600))
@given(
    options,
    st.lists(st.tuples(summaries, summaries | estimates), min_size=1, max_size=3),
    st.sampled_from([1e-300, 0.05, 0.9]),
)
def test_no_legal_number_stops_a_stream_or_gives_a_number_that_is_none(fields, tables, alpha):
    results = [[control | {"variant": "control"}, other | {"variant": "treatment"}] for control, other in tables]
    script = [configure("uncorrected", alpha), start("a", **ONE_GOAL, **fields)]
    script += [*(look("a", each) for each in results[:-1]), finish("a", results=results[-1])]
    records = play(script, restart_after=lambda place: True, with_updates=True)
    assert len(levels(records)) == 1
    for record in records:
        assert decode_record(to_json(record)) == record  # JSON has no NaN and no infinity.
    for decision in decisions(records):
        assert 0 <= decision.p_value <= 1
        assert decision.interval is None or decision.interval.low >= 0
