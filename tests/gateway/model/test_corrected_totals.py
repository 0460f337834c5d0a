"""With corrections in any order of the topics, the model says what a count from the records says."""

import random
from collections import Counter

import pytest

from processor.engine.records import Correction, Decision
from processor.gateway.model.experiment_queries import Selection, newest
from processor.gateway.model.feed_queries import UPDATES, overruled_among, records_after
from processor.gateway.model.packing import Entry, pack
from processor.gateway.model.read_model import ModelProgress, ReadModel
from processor.outcomes.usual_test import is_near_miss
from processor.outcomes.wording import explain, explain_record
from processor.procedures.catalogue import CATALOGUE
from tests.support.corrections import contradicted_win, correct, corrections, with_corrections
from tests.support.engine import decisions, play
from tests.support.plans import planned_script
from tests.support.scripts import awkward_events, rule_script, weave
from tests.support.stopping import script_with_looks

SCRIPTS = {
    **{rule: lambda seed, rule=rule: rule_script(rule, seed) for rule in CATALOGUE},
    "plans": lambda seed: planned_script("ledger", seed),
    "looks": lambda seed: script_with_looks(20, seed),
    "retests": lambda seed: awkward_events("retests"),
}


def filled_in_any_order(records, seed):
    chance = random.Random(seed)
    topics = [
        [each for each in records if each.topic == topic] for topic in ("levels", "decisions", "notices", "updates")
    ]
    entries = [[Entry(each, pack(each), 0, offset, 7) for offset, each in enumerate(own)] for own in topics]
    in_turn = [each for own in chance.sample(entries, 4) for each in own] if seed % 2 else weave(entries, seed)
    model = ReadModel()
    while in_turn:
        size = chance.choice((1, 3, 50))
        model.add(in_turn[:size], {}, ModelProgress())
        in_turn = in_turn[size:]
    return model


def listed(model, **selection):
    return newest(model, Selection(**selection), None, limit=1000, with_plans=True).states


@pytest.mark.parametrize("name", SCRIPTS)
@pytest.mark.parametrize("seed", range(2))
def test_totals_lists_and_feeds(name, seed):
    records = play(with_corrections(SCRIPTS[name](seed), seed), with_updates=True)
    verdicts = [each for each in records if isinstance(each, Decision | Correction) and each.outcome]
    standing = {each.experiment_id: each for each in verdicts}
    model = filled_in_any_order(records, seed)
    (totals,) = model.streams.values()

    outcomes = Counter(each.outcome for each in standing.values())
    assert +Counter(totals.outcomes) == outcomes and min(totals.outcomes.values()) >= 0
    assert {outcome: len(listed(model, outcome=outcome)) for outcome in outcomes} == outcomes
    assert totals.wins == len(listed(model, has_winner=True)) == sum(bool(each.winner) for each in standing.values())
    assert totals.corrected == len(listed(model, corrected=True)) == len({each.index for each in corrections(records)})
    assert totals.wealth == [each for each in records if hasattr(each, "wealth")][-1].wealth
    near_misses = listed(model, near_miss=True)
    assert totals.near_misses == len(near_misses) and all(is_near_miss(each.decision) for each in near_misses)
    for state in listed(model):
        if due := standing.get(state.experiment_id):
            assert (state.outcome, state.decision.winner, state.decision.p_value) == (
                due.outcome,
                due.winner,
                due.p_value,
            )
            assert explain(state).headline.startswith(("Withdrawn", "Corrected")) == isinstance(due, Correction)
    assert all(explain_record(each).text for each in corrections(records))

    overruled = {(each.stream, each.index) for each in verdicts if isinstance(each, Correction)}
    assert overruled_among(model, decisions(records)) == overruled
    fed, marks = [], []
    while (page := records_after(UPDATES, model, [totals], marks, limit=7))[0]:
        fed, marks = fed + page[0], page[1]
    assert list(map(pack, fed)) == [pack(each) for each in records if each.topic == "updates"]
    model.database.close()


def test_a_withdrawn_win_stays_so_when_the_updates_are_lost_and_is_counted_once_when_they_return():
    records = play([*contradicted_win(), correct("a")], with_updates=True)
    model = filled_in_any_order(records, seed=0)
    model.forget_updates(ModelProgress())
    assert [each.outcome for each in listed(model)] == ["abandoned"]
    again = [Entry(each, pack(each), 0, offset, 7) for offset, each in enumerate(records) if each.topic == "updates"]
    model.add(again, {}, ModelProgress())
    (state,) = listed(model)
    assert (state.outcome, state.advice, state.looks, len(state.corrections)) == ("abandoned", None, None, 1)
    assert (model.streams["s"].wins, model.streams["s"].corrected) == (0, 1)
    model.database.close()
