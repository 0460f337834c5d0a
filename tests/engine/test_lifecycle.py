"""The contract's table of awkward input, and what holds for any order of events."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from processor.engine.core import Engine, apply_changes
from processor.engine.waiting import MAX_HELD
from processor.wire.event_codec import decode_event
from tests.support.deployment import by_stream
from tests.support.engine import (
    abandon,
    as_bytes,
    configure,
    decisions,
    finish,
    gist,
    levels,
    notices,
    play,
    serial,
    start,
)
from tests.support.scripts import AWKWARD, awkward_events

CHARGES = {  # A test's charge from its level and its p-value, which is None while it runs or if it was abandoned.
    "ledger": lambda level, p: level / 0.75 if p is None or p > 0.25 else 0,
    "lord++": lambda level, p: level,
    "saffron": lambda level, p: level / 0.5 if p is None or p > 0.5 else 0,
    "addis": lambda level, p: level / 0.25 if p is None or 0.25 < p <= 0.5 else 0,
}
ids = st.integers(0, 12)
p_values = st.sampled_from([0, 1e-6, 0.01, 0.25, 0.3, 0.5, 0.7, 1])
events = st.one_of(
    st.builds(start, ids),
    st.builds(start, ids, lag=st.integers(0, 3)),
    st.builds(finish, ids, p_values),
    st.builds(finish, ids, p_values),
    st.builds(abandon, ids),
    st.sampled_from([b"junk", finish(1, 2.0), start(3, deadline=4), configure("nonsense")]),
)
scripts = st.lists(events, min_size=20, max_size=70)
rules = st.sampled_from(list(CHARGES))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input(name):
    records = play(awkward_events(name))
    caused = [
        " ".join(gist(record) for record in records if record.offset == place) for place in range(len(AWKWARD[name]))
    ]
    assert caused == [expected for _, expected in AWKWARD[name]]
    assert play(awkward_events(name), restart_after=lambda place: True) == records


def test_a_duplicate_carries_the_answer_that_stands():
    level, decision, repeat = play([start("a"), finish("a", 1e-9), start("a")])
    assert (repeat.level, repeat.outcome, repeat.index, repeat.input) == (
        level.level,
        decision.outcome,
        1,
        as_bytes(start("a")),
    )


def test_a_decision_needs_no_other_look_up():
    script = [
        finish("a", 1e-9, effect=0.012, time="2025-01-01T01:00:00+01:00"),
        start("a", labels={"team": "pay", "n": 1}),
    ]
    (decision,) = decisions(play(script))
    assert (decision.held, decision.effect, decision.labels) == (True, 0.012, {"team": "pay", "n": "1"})
    assert (decision.time, decision.offset, decision.procedure, decision.alpha) == (
        1_735_689_600_000,
        1,
        "ledger",
        0.05,
    )


@pytest.mark.parametrize(
    ("event", "field"),
    [
        (finish("a", 2), "p_value"),
        (finish("a"), "p_value"),
        (start(""), "experiment_id"),
        (start("b", lag=-1), "lag"),
        (start("b", labels=[1]), "labels"),
        (configure(alpha=0), "alpha"),
    ],
)
def test_a_refusal_names_the_field(event, field):
    assert play([start("a"), event])[-1].message.startswith(field)


def test_held_results_are_limited_and_a_start_makes_room():
    script = [*(finish(n, 0.5) for n in range(MAX_HELD + 1)), start(0), finish("late", 0.5)]
    assert [gist(each) for each in play(script)[-5:]] == ["held", "too-large", "level", "no-discovery", "held"]


def test_refused_events_leave_no_state():
    engine = Engine()
    for event in (start("a", deadline=1), finish("a"), b"junk"):
        engine.handle(decode_event(as_bytes(event)))
    assert engine.take_changes() == {}


@pytest.mark.parametrize("procedure", CHARGES)
def test_an_event_writes_little_however_long_the_stream(procedure):
    engine = Engine()
    for event in [configure(procedure), start("never ends"), *serial([1e-9, 0.4] * 2000)]:
        engine.handle(decode_event(as_bytes(event)))
    apply_changes(engine.store, engine.take_changes())
    engine.handle(decode_event(as_bytes(finish("never ends", 1e-9))))
    assert sum(map(len, engine.take_changes().values())) < 2500


@given(rules, scripts)
def test_the_budget_invariant_holds_after_every_record(rule, script):
    tests, found = {}, 0
    for seq, record in enumerate(by_stream(play([configure(rule), *script])).get("s", []), 1):
        tests[record.experiment_id] = (record.level, getattr(record, "p_value", None))
        found += gist(record) == "discovery"
        slack = 0.05 * max(found, 1) - sum(CHARGES[rule](*test) for test in tests.values())
        assert slack >= -1e-15
        assert (record.seq, record.wealth) == (seq, pytest.approx(slack, abs=1e-14))


@given(rules, scripts, ids)
def test_a_running_tests_p_value_changes_no_level(rule, script, chosen):
    def levels_before_its_decision(p):
        changed = [
            each | {"p_value": p}
            if isinstance(each, dict) and each.get("experiment_id") == chosen and "p_value" in each
            else each
            for each in script
        ]
        records = play([configure(rule), *changed])
        decided = next((each.seq for each in decisions(records) if each.experiment_id == str(chosen)), 10**9)
        return [each for each in levels(records) if each.seq < decided]

    assert levels_before_its_decision(0) == levels_before_its_decision(0.4)


@given(rules, scripts)
def test_refused_and_repeated_events_change_nothing(rule, script):
    script = [configure(rule), *script]
    records = play(script)
    refused = {notice.offset for notice in notices(records) if notice.code != "held"}
    accepted = [event for place, event in enumerate(script) if place not in refused]
    assert by_stream(play(accepted)) == by_stream(records)
    assert by_stream(play([copy for event in accepted for copy in (event, event)] + accepted)) == by_stream(records)


@given(rules, scripts, st.sets(st.integers(0, 70)))
def test_saving_and_loading_changes_nothing(rule, script, restarts):
    assert play([configure(rule), *script], restarts.__contains__) == play([configure(rule), *script])
