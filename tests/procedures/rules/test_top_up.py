"""`ledger-top-up`: its worked values, and the floor in all that shows a level."""

import pytest
from msgspec import structs

from processor import Refused, Stream
from processor.audit.invariants import Invariants
from tests.support.engine import abandon, configure, decisions, finish, levels, play, start
from tests.support.scripts import rule_script

WORKED = [
    configure("ledger-top-up"),
    *(start(name) for name in "abc"),
    finish("a", 0.0001),
    finish("b", 0.0002),
    start("d"),
    abandon("c"),
    finish("d", 0.003),
]
# Worked out apart from this code, from the formulas in docs/theory.md.
FLOORS = [3.361344337e-4, 3.122797309e-4, 2.905365593e-4, 6.400344869e-4]
FINAL_LEVELS = [1.262644997e-3, 1.243939092e-3, 2.153790095e-3, 2.406460020e-3]


def test_the_worked_values():
    records = play(WORKED)
    assert [each.level for each in levels(records)] == pytest.approx(FLOORS, rel=1e-9)
    assert [each.floor for each in decisions(records)] == [each.floor for each in levels(records)]
    assert [each.level for each in decisions(records)] == pytest.approx(FINAL_LEVELS, rel=1e-9)
    assert [each.outcome for each in decisions(records)] == ["discovery", "discovery", "abandoned", "no-discovery"]


def test_with_all_the_wealth_in_floors_it_is_ledger():
    _, *script = rule_script("ledger-top-up", seed=1, tests=600, stream="s")
    ours, ledgers = (
        play([each, *script]) for each in (configure("ledger-top-up", 0.3, {"floor_share": 1}), configure(alpha=0.3))
    )
    assert [each.level for each in ours] == pytest.approx([each.level for each in ledgers], rel=1e-12)
    assert [each.outcome for each in decisions(ours)] == [each.outcome for each in decisions(ledgers)]


def test_a_client_sees_the_floor_and_the_final_level_in_a_repeat_too():
    stream = Stream("ledger-top-up")
    started = stream.start("a")
    for answer in (stream.finish("a", 0.001), stream.finish("a", 0.001), stream.start("a")):
        assert answer.is_discovery and started.level == started.floor == answer.floor < 0.001 <= answer.level
    for fields in ({"lag": 1}, {"sequential": {"effect_scale": 1}}):
        with pytest.raises(Refused, match="cannot be used"):
            stream.start("b", **fields)


@pytest.mark.parametrize(
    ("forgery", "phrase"),
    [
        ({"level": 0.2, "threshold": 0.2}, "overspent"),  # Though the refund would make it good again.
        ({"level": 1e-4, "threshold": 1e-4}, "below its floor"),
        ({"floor": 1e-3}, "its floor is"),
        ({"floor": None}, "its floor is"),
    ],
)
def test_the_audits_own_check_of_a_top_up(forgery, phrase):
    *starts, first = play(WORKED[:5])
    invariants = Invariants()
    assert [invariants.check(each) for each in starts] == [None] * 3
    assert phrase in invariants.check(structs.replace(first, **forgery))
