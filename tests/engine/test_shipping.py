"""Ways in which teams void the guarantee with bare p-values keep it when the same data comes with a plan."""

import numpy as np
import pytest

from processor.engine.core import Engine
from processor.engine.events import Event, Look
from processor.engine.records import Decision
from processor.inference.difference import arm_of_rate
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.procedures.inputs import Design, Evidence
from tests.support.effort import draws
from tests.support.shipping import USERS, bad_share_of_winners, shipped_with_bare_p_values, shipped_with_plans, simulate

ALPHA = 0.05
STREAMS = draws(20)


@pytest.mark.parametrize(
    ("wins", "harms", "variants", "metrics", "check_sign"),
    [(0.1, 0.1, 1, 1, False), (0.02, 0.2, 1, 1, True), (0.1, 0.1, 2, 4, True)],
    ids=["ships each discovery", "checks the sign", "ships on any metric"],
)
def test_what_ships_helps(wins, harms, variants, metrics, check_sign):
    random = np.random.default_rng(1)
    worlds = [simulate(random, wins, harms, variants, metrics) for _ in range(STREAMS)]
    planned = [helps for world in worlds for helps in shipped_with_plans(*world)]
    bare = [helps for world in worlds[:5] for helps in shipped_with_bare_p_values(*world, check_sign)]
    assert len(planned) > 5 * STREAMS
    assert 1 - np.mean(planned) <= ALPHA < 1 - np.mean(bare)


@pytest.mark.slow
@pytest.mark.parametrize(("variants", "max_count"), [(1, None), (3, None), (1, USERS)])
def test_a_margin_keeps_out_variants_that_help_at_too_high_a_cost(variants, max_count):
    random = np.random.default_rng(1)
    share, winners = np.mean(
        [bad_share_of_winners(random, variants, max_count=max_count) for _ in range(STREAMS)], axis=0
    )
    assert share <= ALPHA and winners > 10
    assert bad_share_of_winners(random, variants, has_margin=False, max_count=max_count)[0] > ALPHA


def has_a_discovery(random, control_share, planned, revision):
    """One stream of A/A tests at a rate of 1%, each looked at ten times."""
    engine, added = Engine(), (round(2000 * control_share), round(2000 * (1 - control_share)))
    sequential = Sequential(expected_count=10 * min(added)) if planned else Sequential(effect_scale=0.002)
    design = Design(goals={"purchase": "increase"} if planned else None, sequential=sequential)
    for test in map(str, range(10)):
        engine.handle(Event("s", test, design, revision=revision))
        for step, conversions in enumerate(random.binomial(added, 0.01, (10, 2)).cumsum(axis=0).tolist(), 1):
            arms = list(zip(("control", "treatment"), conversions, added, strict=True))
            if planned:
                body = Look(results=[Result(arm, count=step * count, conversions=each) for arm, each, count in arms])
            else:
                body = Look(*(arm_of_rate(step * count, each / (step * count)) for _, each, count in arms))
            if any(isinstance(record, Decision) for record in engine.handle(Event("s", test, body))):
                return True
        engine.handle(Event("s", test, Evidence()))
    return False


@pytest.mark.parametrize("control_share", [0.05, 0.1, 0.9, 0.95])
def test_looks_at_a_a_tests_with_unequal_arms(control_share):
    """With no real effect, the false discovery rate is the share of streams with any discovery."""
    random = np.random.default_rng(2)

    def rate(planned, revision):
        return np.mean([has_a_discovery(random, control_share, planned, revision) for _ in range(100)])

    assert max(rate(planned=True, revision=2), rate(planned=False, revision=2)) <= ALPHA
    assert rate(planned=False, revision=1) > 2 * ALPHA
