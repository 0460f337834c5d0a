"""What is said of an experiment in each state. Counts are the control's and the variants' conversions."""

import pytest

from processor.outcomes.readings import kind_of, readings_of
from processor.outcomes.wording import explain
from tests.support.engine import abandon, configure, finish, start
from tests.support.plans import (
    GREEN_HELD_BACK,
    GUARDED,
    ONE_GOAL,
    SAME_ROUNDED_EFFECT,
    WITH_LOOKS,
    experiment,
    look,
    three_arms,
    two_arms,
)
from tests.support.recorded import state_after

NAMED = GUARDED | {"labels": {"variant.blue": "Big button"}}
PAST = {"backfill": True}
FLAT = two_arms(500_000, 500_000, (5_000_000, 5_000_000))
CRASHES = ONE_GOAL | {"variants": ["blue"], "guardrails": {"crash": "decrease"}}
TWO_GOALS = {"goals": {"purchase": "increase", "signup": "increase"}, "variants": ["blue"]}
WEAKER_ONE_HARMS = three_arms(purchase=(2000, 2400, 2300), refund=(200, 200, 300))
BOTH_HELP = three_arms(purchase=(2000, 2400, 2300), refund=(200, 200, 200))
ONE_OF_TWO = {"batch": "b", "batch_size": 2}

# The events; the kind; the headline; what else is said; and what must not be.
CASES = {
    "a win": (
        experiment(NAMED, GREEN_HELD_BACK),
        "win",
        "Ship Big button.",
        ["Do not ship green: it would have won"],
        [],
    ),
    "a loss": (
        experiment(ONE_GOAL, two_arms(2000, 1500)),
        "worse",
        "Do not ship: treatment is clearly worse on purchase.",
        ["by −0.025 on purchase", "Keep the control."],
        ["larger", "No evidence", "chance"],
    ),
    "a loss that could be chance": (
        experiment(ONE_GOAL, two_arms(2000, 1890)),  # z = −1.86.
        "worse",
        "Do not ship: treatment looks worse on purchase.",
        ["could still be chance"],
        ["larger", "clearly"],
    ),
    "crashes tripled": (
        experiment(CRASHES, three_arms(purchase=(2000, 2010), crash=(100, 300))),
        "worse",
        "Do not ship: blue is clearly worse on crash.",
        ["+0.01 on crash"],
        ["larger"],
    ),
    "harm beside a near miss": (
        experiment(GUARDED, three_arms(purchase=(2000, 1500, 2140), refund=(200, 200, 200))),
        "worse",
        "Do not ship: blue is clearly worse on purchase.",
        ["whether green helps, run a larger test of it"],
        [],
    ),
    "flat and large": (
        experiment(ONE_GOAL, FLAT),
        "no-evidence",
        "No evidence that treatment helps.",
        ["−0.000372 to +0.000372", "−0.372% to +0.372%", "with new users"],  # 1.96 · √(2 · 0.1 · 0.9 / 5,000,000).
        ["larger"],
    ),
    "flat and past": (
        experiment(ONE_GOAL | PAST, FLAT),
        "no-evidence",
        "No evidence that treatment helps.",
        ["do not act on it"],
        ["larger", "again"],
    ),
    "a past loss": (
        experiment(ONE_GOAL | PAST, two_arms(2000, 1500)),
        "worse",
        "In this past test, treatment was clearly worse on purchase.",
        [],
        ["ship", "Keep"],
    ),
    "a past win": (
        experiment(GUARDED | PAST, GREEN_HELD_BACK),
        "win",
        "In this past test, blue won.",
        ["green"],
        ["hip"],
    ),
    "the same rounded effect": (
        experiment(GUARDED, SAME_ROUNDED_EFFECT),
        "win",
        "Ship green.",
        ["Do not ship blue: it would have won, but it is clearly worse on refund."],
        [],
    ),
    "significant on one side only": (
        experiment(ONE_GOAL, two_arms(2000, 2108)),
        "no-evidence",
        "No evidence that treatment helps.",
        [],
        ["at 5%"],
    ),
    "a near miss": (
        experiment(ONE_GOAL, two_arms(2000, 2140)),
        "no-evidence",
        "Not enough evidence that treatment helps.",
        ["significant at 5%, but missed", "larger test under a new id, with new users"],
        [],
    ),
    "a weaker one that harms": (
        experiment(GUARDED, WEAKER_ONE_HARMS),
        "win",
        "Ship blue.",
        ["green: it did well enough to win"],
        [],
    ),
    "a runner-up": (experiment(GUARDED, BOTH_HELP), "win", "Ship blue.", ["Also better than the control", "green"], []),
    "held back by a second goal": (
        experiment(TWO_GOALS, three_arms(purchase=(2000, 2400), signup=(2000, 1880))),
        "held-back",
        "Do not ship: blue is held back because it looks worse on signup.",
        ["It would have won otherwise."],
        ["larger"],
    ),
    "a variant with no rows": (
        experiment(GUARDED, three_arms(purchase=(2000, 2400), refund=(200, 200))),
        "win",
        "Ship blue.",
        ["No results were sent for green"],
        [],
    ),
    "abandoned": (
        [start("a", **WITH_LOOKS), look("a", two_arms(1000, 1010)), abandon("a", reason="a bug")],
        "abandoned",
        "Abandoned without a result.",
        ["The reason given: a bug. ", "last interim look", "with new users"],
        [],
    ),
    "no plan": (
        [start("a"), finish("a", 1e-9, effect=-3)],
        "discovery",
        "A discovery: it has an effect.",
        ["or bad"],
        [],
    ),
    "no look": (
        [start("a", **WITH_LOOKS), finish("a")],
        "no-evidence",
        "No evidence: it had no usable results.",
        ["no look was usable"],
        ["larger"],
    ),
    "topped up": (
        [configure("ledger-top-up"), start("a"), finish("a", 0.001)],
        "discovery",
        "A discovery: it has an effect.",
        ["from a floor of 0.000336"],
        [],
    ),
    "running": (
        [start("a", **GUARDED)],
        "running",
        "Still running. To win, it needs a p-value of 0.00134 or less.",
        ["2 ways to win, so one of them must reach 0.00067"],
        [],
    ),
    "running with looks": (
        [start("a", **WITH_LOOKS)],
        "running",
        "Still running. To win, it needs a p-value of 0.00134 or less.",
        ["interim looks"],
        [],
    ),
    "running for an e-value": (
        [configure("e-lond", params={"gamma": [0.5]}), start("a")],
        "running",
        "Still running. To win, it needs an e-value of 40 or more.",
        [],
        ["0.025"],
    ),
    "running from a floor": (
        [configure("ledger-top-up"), start("a")],
        "running",
        "Still running. A p-value of 0.000336 or less is enough to win.",
        ["That is its floor"],
        [],
    ),
    "running with no level": (
        [configure("online-bh"), start("a")],
        "running",
        "Still running. Its level is fixed when the test is decided.",
        [],
        [],
    ),
    "a loss that waits for its batch": (
        [configure("batch-bh"), *experiment(ONE_GOAL | ONE_OF_TWO, two_arms(2000, 1500))],
        "waiting",
        "No verdict yet, though its result is in.",
        ["treatment is clearly worse on purchase"],
        [],
    ),
    "a result before its start": (
        [finish("a", 0.5)],
        "not-started",
        "No verdict: its result came before its start.",
        [],
        [],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_what_is_said(name):
    script, kind, headline, said, unsaid = CASES[name]
    state = state_after(script)
    explanation = explain(state)
    assert (kind_of(state), explanation.headline) == (kind, headline)
    assert [phrase for phrase in said if phrase not in explanation.text] == [], explanation.text
    assert [phrase for phrase in unsaid if phrase in explanation.text] == [], explanation.text
    assert explanation.text.endswith(".")


@pytest.mark.parametrize("with_changelog", [True, False])
@pytest.mark.parametrize(
    ("results", "readings"),
    [
        (SAME_ROUNDED_EFFECT, ["held back", "worse", "wins", "no clear harm"]),
        (WEAKER_ONE_HARMS, ["wins", "no clear harm", "held back", "worse"]),
        (BOTH_HELP, ["wins", "no clear harm", "also better", "no clear harm"]),
        (
            three_arms(purchase=(2000, 2400, 2190), refund=(200, 200, 200)),
            ["wins", "no clear harm", "no win", "no clear harm"],
        ),
    ],
)
def test_each_comparisons_reading(results, readings, with_changelog):
    """In the last, green's own p-value of 0.00096 is below the level, and above its half."""
    state = state_after(experiment(GUARDED, results), with_changelog)
    assert [reading for _, reading in readings_of(state)] == readings


def test_a_guardrail_with_the_goals_rounded_effect_is_not_taken_for_the_goal():
    rows = [("purchase", 0.9), ("refund", 0.01)]
    results = [{"variant": "blue", "metric": metric, "effect": -0.01, "two_sided_p_value": p} for metric, p in rows]
    state = state_after(experiment(GUARDED, results), with_changelog=False)
    assert explain(state).headline == "No evidence that blue helps."
