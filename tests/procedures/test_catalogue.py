"""One suite over every rule, with no exemptions."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processor.audit.invariants import Invariants
from processor.engine.records import Notice
from processor.inference.normal import upper_tail
from processor.procedures import description
from processor.procedures.catalogue import CATALOGUE, parameters_of
from processor.procedures.inputs import ALWAYS_ACCEPTED
from processor.wire.record_codec import avro_encoder, decode_record
from tests.support.deployment import by_stream
from tests.support.effort import draws
from tests.support.engine import ROOT, configure, decisions, finish, gist, levels, notices, play, start
from tests.support.scripts import result_fields, rule_script

every_rule = pytest.mark.parametrize("name", CATALOGUE)


def variants(name):
    """The defaults, a bound, and each optional feature that the rule has."""
    optional = {"bound": 60, "retest_after": 3, "fdp_epsilon": 0.1, "any_dependence": True, "eta": 2, "money": 150}
    declared = {parameter.name for parameter in parameters_of(CATALOGUE[name])}
    extra = [{"abstain": True, "decay": 0.8}] if "abstain" in declared else []
    extra += [{"gamma": "flat", "gamma_span": 40}] if "gamma_span" in declared else []
    return [None, *({key: value} for key, value in optional.items() if key in declared), *extra]


@every_rule
def test_saving_and_loading_at_any_point_changes_nothing(name):
    for seed, params in enumerate(variants(name)):
        script, chance = rule_script(name, seed, params=params), random.Random(seed)
        unbroken = play(script)
        assert len(decisions(unbroken)) > 5
        assert {notice.code for notice in notices(unbroken)} <= {"pending", "exhausted", "held"}
        assert play(script, restart_after=lambda place: True) == unbroken
        assert play(script, restart_after=lambda place, chance=chance: chance.random() < 0.1) == unbroken


@every_rule
def test_nothing_looks_at_a_running_test(name):
    """A result that is sent early is held, so the engine has it. Nothing before its start may show that."""
    script = rule_script(name, 1)
    place = script.index(next(event for event in script if event.get("experiment_id") == 30))
    outputs = []
    for z in (6.0, -1.0):
        early = finish(30, stream=name) | result_fields(CATALOGUE[name], z)
        records = play([script[0], early, *script[1 : place + 1]])
        outputs.append(levels(records) + [each for each in decisions(records) if each.offset <= place])
    assert outputs[0] == outputs[1]
    assert levels(outputs[0])[-1].experiment_id == "30"


@every_rule
def test_a_result_changes_nothing_before_it_arrives_or_inside_a_lag(name):
    rule, script = CATALOGUE[name], rule_script(name, 2)
    for place in [place for place, event in enumerate(script) if event["type"] == "experiment-finished"][::6]:
        runs = [
            play([*script[:place], script[place] | result_fields(rule, z), *script[place + 1 :]]) for z in (0.2, -2.0)
        ]
        index = script[place]["experiment_id"] + 1
        lags = {
            event["experiment_id"] + 1: event.get("lag", 0) for event in script if event["type"] == "experiment-started"
        }
        blind = [
            [each.level for each in levels(run) if each.offset < place or each.index - lags[each.index] <= index]
            for run in runs
        ]
        assert blind[0] == blind[1]


STRENGTHS = (0.0, 1.0, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 37.0)


@every_rule
def test_stronger_evidence_never_turns_a_discovery_into_none(name):
    """One result of a stream takes each strength in turn. Its verdict may come as late as the stream's end."""
    rule = CATALOGUE[name]
    support = {"support": sorted({upper_tail(z) for z in STRENGTHS} | {1.0})} if "support" in rule.fields else {}
    turns = 0
    for seed, params in enumerate(variants(name)):
        script = rule_script(name, seed, 30, {"burn_in": 10, **(params or {})} if "z" in rule.fields else params)
        finishes = [place for place, event in enumerate(script) if event["type"] == "experiment-finished"]
        for place in random.Random(seed).sample(finishes, draws(9, least=2)):
            found = []
            for z in STRENGTHS:
                changed = script[place] | result_fields(rule, z) | support
                made = decisions(play([*script[:place], changed, *script[place + 1 :]]))
                own = (each for each in made if (each.retest_of or each.experiment_id) == str(changed["experiment_id"]))
                found.append(any(each.outcome == "discovery" for each in own))
            assert found == sorted(found), (params, place)
            turns += found[0] != found[-1]
    assert turns


@every_rule
def test_records_pass_the_independent_checks_and_survive_the_wire(name):
    encode = avro_encoder()
    for seed, params in enumerate(variants(name)):
        invariants = Invariants()
        for record in play(rule_script(name, seed, 200, params)):
            assert decode_record(encode(record)) == record
            assert isinstance(record, Notice) or invariants.check(record) is None


@every_rule
def test_a_field_that_the_rule_cannot_use_is_refused(name):
    rule = CATALOGUE[name]
    at_start = {
        "lag": 1,
        "prior_weight": 1.0,
        "penalty_weight": 1.0,
        "deadline": 9,
        "prior_null": 0.5,
        "effect_size": 1.0,
    }
    at_start |= {"sample_cost": 1.0, "max_samples": 50, "sequential": {"effect_scale": 1.0}}
    at_finish = {"p_value": 0.5, "e_value": 2.0, "z": 1.0, "local_fdr": 0.5, "support": [0.5]}
    begin, end = start("a", batch=1, batch_size=1), finish("a") | result_fields(rule, 0.0)
    for field, value in (at_start | at_finish).items():
        if field not in rule.fields | ALWAYS_ACCEPTED:
            events = [begin | {field: value}] if field in at_start else [begin, end | {field: value}]
            refusal = play([configure(name), *events])[-1]
            assert (gist(refusal), refusal.message.split()[0]) == ("invalid", field)


@every_rule
def test_the_start_past_a_bound_or_limit_is_refused(name, monkeypatch):
    bounded = play(rule_script(name, 3, 15, {"bound": 10}))
    monkeypatch.setattr(CATALOGUE[name], "max_tests", 10)
    for records in (bounded, play(rule_script(name, 3, 15))):
        assert (len(levels(records)), [gist(each) for each in records].count("exhausted")) == (10, 5)


extremes = st.sampled_from(
    [0, 5e-324, 1e-300, 1e-30, 1e-9, 0.01, 0.5, 1 - 1e-16, 1, 2, 1000, 1e30, 1e100, 1e308, -1e100]
)


@every_rule
@settings(max_examples=draws(40))
@given(data=st.data())
def test_no_accepted_value_can_stop_a_stream(name, data):
    rule, encode = CATALOGUE[name], avro_encoder()
    names = [parameter.name for parameter in rule.parameters] or ["bound"]
    params = data.draw(st.dictionaries(st.sampled_from(names), extremes | st.lists(extremes, max_size=2), max_size=1))
    script = rule_script(name, 0, 15)
    script[0] = configure(name, data.draw(st.sampled_from([5e-324, 1e-300, 1e-9, 0.05, 0.9, 1 - 1e-16])), params, name)
    fields = st.sampled_from(sorted((rule.fields | {"effect", "standard_error"}) - {"sequential", "support", "lag"}))
    for place, field, value in data.draw(
        st.lists(st.tuples(st.integers(1, len(script) - 1), fields, extremes), max_size=20)
    ):
        script[place] = script[place] | {field: value}
    records = play(script, restart_after=lambda place: place == 12)
    assert [decode_record(encode(record)) for record in records] == records
    for stream in by_stream(records).values():
        invariants = Invariants()
        assert [invariants.check(record) for record in stream] == [None] * len(stream)


def test_the_docs_catalogue_is_current():
    assert (ROOT / "docs" / "procedures.md").read_text(encoding="utf-8") == description.markdown(), "run `make docs`"
