"""Which decisions are named as a superseded formula's."""

import pytest

from processor.outcomes.superseded import superseded_formula
from tests.support.engine import abandon, configure, decisions, finish, play, serial, start
from tests.support.plans import WITH_LOOKS, look, two_arms

WINS_AT_A_LOOK = [start("a", **WITH_LOOKS), look("a", two_arms(2000, 2400))]
PAST_THE_BURN_IN = [configure("sast"), *(event for n in range(210) for event in (start(n), finish(n, z=n % 5 - 2.0)))]
BURST = [configure("lond", params={"gamma": [0.5, 0.25, 0.25]}), *serial([1e-9] * 2)]


@pytest.mark.parametrize(
    ("script", "revision", "takes_looks", "cap", "phrase"),
    [
        (WINS_AT_A_LOOK, 2, True, 0.5, "before a guardrail"),
        (WINS_AT_A_LOOK, 3, True, 0.5, None),
        (PAST_THE_BURN_IN, 1, False, 0.5, "under sast"),
        (PAST_THE_BURN_IN, 2, False, 0.5, None),
        (BURST, 1, False, 0.01, "above its rule's cap"),
        (BURST, 1, False, 0.5, None),
        ([start("a", sequential={"effect_scale": 0.01}), abandon("a")], 1, True, 0.5, None),
    ],
)
def test_only_what_an_old_formula_decided_is_named(script, revision, takes_looks, cap, phrase):
    decision = decisions(play(script, revision=revision))[-1]
    named = superseded_formula(decision, started_under=revision, takes_looks=takes_looks, cap=cap)
    assert phrase in named if phrase else named is None
