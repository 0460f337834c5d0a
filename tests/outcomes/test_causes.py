"""Each cause that the engine writes as prose comes back as its value."""

import pytest

from processor.outcomes.causes import DecisionCause, decision_cause, notice_cause, refuses_the_split
from tests.support.engine import abandon, configure, decisions, finish, notices, play, serial, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, ONE_GOAL, WITH_LOOKS, experiment, look, rate, two_arms

UNEVEN = two_arms(500, 540, (5000, 6000))
RETESTING = configure("lond", params={"retest_after": 1, "bound": 2})


@pytest.mark.parametrize(
    ("script", "kind", "field", "row"),
    [
        (
            experiment(ONE_GOAL | {"traffic": {"control": 1, "treatment": 1}}, UNEVEN),
            "sample-ratio-mismatch",
            None,
            None,
        ),
        (
            [start("a", **WITH_LOOKS), look("a", two_arms(100, 100, (2000, 1000))), look("a", UNEVEN)],
            "ramp-up",
            None,
            None,
        ),
        ([RETESTING, *serial([0.5]), start("b")], "retest-not-run", None, None),
        ([start("a", variants=list(map(str, range(300))), **ONE_GOAL)], "too-many-comparisons", None, None),
        (experiment(ONE_GOAL, [rate("control", 5), rate("treatment", 9, count=8)]), "other", "results", 1),
        ([start("a"), start("b", lag=7)], "other", "lag", None),
        ([configure("addis"), start("a", **GUARDED)], "other", "goals", None),
    ],
)
def test_a_notices_cause(script, kind, field, row):
    (notice,) = notices(play(script))
    cause = notice_cause(notice.message)
    assert (cause.kind, cause.row) == (kind, row) and field in (None, cause.field)
    assert refuses_the_split(notice) == (kind in ("sample-ratio-mismatch", "ramp-up")) == ("abandon" in notice.message)
    assert "abandon" not in cause.problem and "results[" not in cause.problem


def test_a_decisions_cause():
    def cause_after(script):
        return decision_cause(decisions(play(script))[-1])

    forged = "green would have won, but was held back because it is worse on refund"
    assert cause_after(experiment(GUARDED, GREEN_HELD_BACK)) == DecisionCause(held_back="green")
    assert cause_after([start("a", **GUARDED), abandon("a", reason=forged)]) == DecisionCause(abandoned_for=forged)
    assert "none was taken" in cause_after([start("a", **WITH_LOOKS), finish("a")]).no_usable_look
    assert cause_after(serial([0.5])) == DecisionCause()

    abstaining = configure("weighted-lord", params={"abstain": True, "decay": 0.9, "gamma": [1]})
    only_green = [row for row in GREEN_HELD_BACK if row["variant"] != "blue"]
    cause = cause_after([abstaining, *experiment(GUARDED, only_green), *experiment(GUARDED, only_green, "b")])
    assert cause.held_back == "green" and cause.remark.startswith("the rule was reset")
