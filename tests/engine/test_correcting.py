"""Corrections in the engine: what they change, what they refuse, and what they never touch."""

import random

import pytest

from processor import Refused, Stream
from processor.audit.invariants import Invariants
from processor.engine.records import Correction, Notice, Progress
from processor.inference.normal import upper_tail
from processor.procedures.catalogue import CATALOGUE
from tests.support.corrections import (
    EARLY_WIN,
    REFUNDS_SIXFOLD,
    WORKED_CORRECTIONS,
    assert_the_worked_corrections,
    contradicted_win,
    correct,
    corrections,
    with_corrections,
)
from tests.support.effort import draws
from tests.support.engine import abandon, configure, decisions, finish, levels, notices, observe, play, start, updates
from tests.support.plans import (
    GREEN_HELD_BACK,
    GUARDED,
    ONE_GOAL,
    experiment,
    planned_script,
    three_arms,
    two_arms,
)
from tests.support.scripts import rule_script
from tests.support.stopping import GUARDED_EARLY, WORKED_LOOKS, counts, script_with_looks, watched

WON = [start("a"), finish("a", 1e-9)]
PROBES = [start("probe"), finish("probe", 1e-9), start("second probe")]


def test_the_worked_values_whether_or_not_the_worker_restarts():
    assert_the_worked_corrections(play(WORKED_CORRECTIONS))
    assert play(WORKED_CORRECTIONS, restart_after=lambda place: True) == play(WORKED_CORRECTIONS)


def test_a_result_is_judged_again_at_the_level_that_it_had():
    script = [*experiment(ONE_GOAL, two_arms(2240, 2000)), *PROBES, correct("a", results=two_arms(2000, 2240))]
    (correction,) = corrections(records := play(script))
    assert (correction.previous_outcome, correction.outcome, correction.winner) == (
        "no-discovery",
        "discovery",
        "treatment",
    )
    assert correction.p_value == pytest.approx(4.863124058e-5, rel=1e-8)
    assert correction.threshold == levels(records)[0].level != levels(records)[-1].level
    assert [each.experiment_id for each in decisions(records)] == ["a", "probe"]


def test_a_new_winner_counts_as_a_win_by_correction():
    harmless = three_arms(purchase=(2000, 2230, 2400), refund=(200, 210, 200))
    (correction,) = corrections(play([*experiment(GUARDED, GREEN_HELD_BACK), correct("a", results=harmless)]))
    assert (correction.previous_winner, correction.winner, correction.makes_a_win) == ("blue", "green", True)


def test_repeats_get_the_answer_that_stands():
    script = [*WON, correct("a"), correct("a", number=2, p_value=0.5)]
    late = [correct("a", reason="in other words", actor="another"), *WON, correct("a", number=2, p_value=0.5)]
    records = play([*script, *late])[len(play(script)) :]
    assert [(each.code, each.outcome, each.p_value) for each in records] == [("duplicate", "no-discovery", 0.5)] * 4


@pytest.mark.parametrize(
    ("before", "event", "code", "phrase"),
    [
        (WON, correct("a", reason=None), "invalid", "reason is missing"),
        (WON, correct("a", reason=" "), "invalid", "reason is missing"),
        (WON, correct("a", reason="x" * 2001), "too-large", "2,000 bytes"),
        (WON, correct("b"), "invalid", "has not started"),
        (WON, correct("a", number=2), "conflict", "next correction has 1"),
        (WON, correct("a", number=0), "invalid", "number"),
        (WON, correct("a", pvalue=0.5), "invalid", "'pvalue' is no field"),
        (WON, correct("a", results=[]), "invalid", "results"),
        (WON, correct("a", effect=1.0), "invalid", "p_value"),
        (WON, correct("a", results=two_arms(1, 2)), "invalid", "results"),
        ([*WON, correct("a")], correct("a", p_value=0.5), "conflict", "send number 2"),
        ([*WON, correct("a")], correct("a", number=2), "conflict", "abandoned already"),
        ([start("a")], correct("a"), "invalid", "finish it with the right result"),
        ([configure("lord++"), *WON], correct("a", p_value=0.5), "invalid", "can only be withdrawn"),
        ([configure("toad"), start("a"), finish("a", 0.5)], correct("a"), "invalid", "its verdict waits"),
        ([start("a"), finish("a", 0.5)], correct("a", p_value=1e-9, forbid_win=True), "invalid", "would make a win"),
        (watched(), correct("a", results=counts(20_000, 2000, 2400), forbid_win=True), "invalid", "would make a win"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(before, event, code, phrase):
    records = play([*before, event, *PROBES])
    (notice,) = (each for each in records if each.offset == len(before))
    assert notice.code == code and phrase in notice.message
    without = play([*before, b"junk", *PROBES])
    assert [each for each in records if each is not notice] == [each for each in without if each.offset != len(before)]


def test_another_rule_only_withdraws_and_goes_on_unchanged():
    records = play([configure("saffron"), *WON, correct("a"), *PROBES])
    (correction,) = corrections(records)
    assert (correction.outcome, correction.budget_adjusted, correction.debt) == ("abandoned", False, 0)
    assert levels(records) == levels(play([configure("saffron"), *WON, b"junk", *PROBES]))


def test_right_counts_can_follow_a_look_that_was_too_large():
    doubled = watched((25_000, 2500, 2600))
    right = WORKED_LOOKS["an early win"].events[1:]
    (refusal,) = notices(play([*doubled, right[0]]))
    assert refusal.code == "conflict" and "send these totals as a correction" in refusal.message
    for remedy in ([correct("a"), right[0]], [correct("a", results=right[0]["results"])]):
        records = play([*doubled, *remedy, doubled[1], right[1]], with_updates=True)
        (decision,) = decisions(records)
        assert (decision.outcome, decision.ended_by, decision.p_value) == WORKED_LOOKS["an early win"].expected_end
        assert [each.look for each in records if isinstance(each, Progress)] == [1, 2, 3]
        assert [each.code for each in notices(records)] == ["duplicate"]  # The late copy of the wrong look.


def test_looks_without_a_plan_are_forgotten_too():
    begun = [start("a", sequential={"effect_scale": 0.5})]
    (corrected,) = decisions(play([*begun, observe("a", 5000, 0.01), correct("a"), observe("a", 2000, 0.3)]))
    assert corrected.p_value == decisions(play([*begun, observe("a", 2000, 0.3)]))[0].p_value


@pytest.mark.parametrize(
    ("conflicting", "remedy"), [(finish("a", 0.5), {"p_value": 0.5}), (abandon("a"), {})], ids=["finish", "abandon"]
)
def test_a_conflict_gives_a_correction_as_its_remedy(conflicting, remedy):
    (notice,) = notices(play([*WON, conflicting]))
    assert ("send a correction with this result" if remedy else "send a correction with no result") in notice.message
    (correction,) = corrections(play([*WON, conflicting, correct("a", **remedy)]))
    assert correction.outcome == ("no-discovery" if remedy else "abandoned")


def test_results_that_contradict_an_early_win_ask_for_a_review_once():
    script = contradicted_win()
    records = play([*script, script[-1], finish("a", results=REFUNDS_SIXFOLD), script[1]], with_updates=True)
    _, review = (each for each in records if isinstance(each, Progress))
    assert (review.advice, review.advice_changed, review.look) == ("review", True, 2) and "refund" in review.reason
    assert [each.outcome for each in decisions(records)] == ["discovery"]
    assert {(each.code, each.outcome) for each in notices(records)} == {("duplicate", "discovery")}


@pytest.mark.parametrize(
    ("later", "advice"), [((25_000, 2500, 2490, (250, 250)), ["review"]), ((25_000, 2500, 2600, (250, 255)), [])]
)
def test_only_a_loss_or_harm_asks_for_one(later, advice):
    script = [*watched(EARLY_WIN, plan=GUARDED_EARLY), finish("a", results=counts(*later))]
    assert [each.advice for each in updates(script)[1:]] == advice


def test_an_actor_plays_no_part_in_telling_repeats():
    script = [start("a", actor="ann"), start("a", actor="bo"), finish("a", 0.5, actor="ann"), finish("a", 0.5)]
    records = play([*script, correct("a", actor="cy")])
    assert [each.code for each in notices(records)] == ["duplicate"] * 2 and corrections(records)[0].actor == "cy"


def test_a_stream_in_this_process():
    stream = Stream()
    stream.start("a")
    stream.finish("a", 1e-9)
    assert stream.correct("a", "a bug").outcome == stream.correct("a", "a bug").outcome == "abandoned"
    with pytest.raises(Refused, match="number 2"):
        stream.correct("a", "the right result", p_value=0.5)
    assert stream.correct("a", "the right result", p_value=0.5, number=2).outcome == "no-discovery"
    assert [each.outcome for each in (*stream.decisions, *stream.corrections)] == [
        "discovery",
        "abandoned",
        "no-discovery",
    ]


def assert_corrections_are_safe(plain, seed):
    script = with_corrections(plain, seed)
    records = play(script, with_updates=True)
    assert play(script, restart_after=lambda place: place % 3 == 0, with_updates=True) == records
    assert corrections(records)
    cut = corrections(records)[len(corrections(records)) // 2].offset
    assert play(script[:cut], with_updates=True) == [each for each in records if each.offset < cut]
    names = [each.experiment_id for each in decisions(records)]
    assert len(names) == len(set(names))
    invariants = Invariants()
    for record in records:
        assert isinstance(record, Notice | Progress) or invariants.check(record) is None, record
        assert not isinstance(record, Correction) or record.wealth is None or record.wealth + record.debt > -1e-12
    untouched = {each.experiment_id: each.level for each in levels(play(plain))}
    for each in levels(records):
        assert each.level is None or each.level > 0 or each.level == untouched[each.experiment_id] == 0
    return records, untouched


@pytest.mark.parametrize("rule", CATALOGUE)
def test_corrections_and_their_repeats_mixed_into_a_stream_under_each_rule(rule):
    for seed in range(draws(6)):
        records, untouched = assert_corrections_are_safe(rule_script(rule, seed), seed)
        if not CATALOGUE[rule].takes_rewards_back:
            assert {each.experiment_id: each.level for each in levels(records)} == untouched


@pytest.mark.parametrize("seed", range(draws(12)))
def test_the_same_with_plans_and_looks(seed):
    assert_corrections_are_safe(planned_script(("ledger", "ledger-top-up", "lord++")[seed % 3], seed), seed)
    assert_corrections_are_safe(script_with_looks(12, seed), seed)


@pytest.mark.parametrize("rule", ["ledger", "ledger-top-up"])
def test_the_wealth_after_a_correction_is_what_the_right_result_would_have_left(rule):
    def wealth_after(p_value, *more):
        return play([configure(rule), *WON, start("b"), finish("b", p_value), *more])[-1].wealth

    for wrong, right in ((1e-9, 0.9), (0.9, 1e-9), (0.02, 0.9), (1e-9, 1e-8)):
        assert wealth_after(wrong, correct("b", p_value=right)) == pytest.approx(wealth_after(right), abs=1e-15)


def after_forty_broken_wins(seed, withdraws):
    """The false and all wins among the next 300 tests, of which a tenth are real."""
    chance, stream = random.Random(seed), Stream()
    for number in range(40):
        stream.start(f"broken {number}")
        stream.finish(f"broken {number}", 0.0)
    for number in range(40 * withdraws):
        stream.correct(f"broken {number}", "a bug in the pipeline")
    false = wins = 0
    for number in range(300):
        is_real = chance.random() < 0.1
        stream.start(number)
        if stream.finish(number, upper_tail(chance.gauss(3 * is_real, 1))).is_discovery:
            wins += 1
            false += not is_real
    return false, wins


@pytest.mark.slow
def test_the_fdr_of_what_stands_is_at_its_target_and_the_stream_goes_on_winning():
    def fdr_and_wins(withdraws):
        runs = [after_forty_broken_wins(seed, withdraws) for seed in range(200)]
        return sum(false / max(wins, 1) for false, wins in runs) / len(runs), sum(wins for _, wins in runs) / len(runs)

    (fdr, wins), (fdr_if_kept, _) = fdr_and_wins(withdraws=True), fdr_and_wins(withdraws=False)
    assert fdr <= 0.05 < fdr_if_kept and wins > 8
