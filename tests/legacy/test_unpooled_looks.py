"""The first revision's looks keep their fault, for the experiments that it started."""

from math import exp, sqrt

import pytest

from tests.support.engine import decisions, play, start
from tests.support.plans import rate_look


def test_a_small_arm_with_no_events_wins_by_the_mixture_formula_and_only_under_that_revision():
    script = [start("a", sequential={"effect_scale": 0.002}), rate_look("a", (0, 500), (95, 9500))]
    effect, variance, prior = 0.01, 0.01 * 0.99 / 9499, 0.002**2
    ratio = sqrt(variance / (variance + prior)) * exp(prior * effect**2 / (2 * variance * (variance + prior)))
    (decision,) = decisions(play(script, revision=1))
    assert decision.p_value == pytest.approx(1 / ratio, rel=1e-9, abs=0) and decision.interval.low > 0
    assert decisions(play(script, revision=2)) == []
