"""Every rule, under streams that are legal and extreme. `make fuzz` runs the same for longer."""

import sys
from collections import Counter

import numpy as np
import pytest

from processor.engine import retests, waiting
from processor.engine.core import Engine
from processor.engine.events import Configuration
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import Rule
from processor.procedures.rules import graph
from processor.procedures.rules.contextual import ContextualLord
from tests.support.effort import draws
from tests.support.engine import configure, decisions, finish, gist, levels, play, start
from tests.support.extremes import drive


@pytest.mark.parametrize("name", CATALOGUE)
def test_nothing_raises_and_every_level_is_within_its_cap(name):
    seen = Counter()
    for seed in range(draws(30)):
        for records, _ in drive(name, seed, tests=120):
            seen.update(map(gist, records))
    assert seen["level"] > 0 and (seen["discovery"] > 0 or draws(30) < 30)


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_work_of_one_event_is_bounded_by_the_limits_and_not_by_the_stream(name, monkeypatch):
    """With limits far below the stream's length. Work is counted in calls, so that no machine's speed matters."""
    limit = 20
    monkeypatch.setattr(waiting, "MAX_WAITING", limit)
    monkeypatch.setattr(retests, "MAX_AT_ONCE", limit)
    monkeypatch.setattr(Rule, "max_lag", limit)
    monkeypatch.setattr(ContextualLord, "max_lag", limit)
    monkeypatch.setattr(graph, "_TERMS_FOR_ONE_START", limit * graph._TERMS_FOR_ONE_RESULT)
    np.quantile([0.0], 0.5)  # Its first call imports a module.
    calls = []
    handle = Engine.handle

    def count(*call):
        calls[-1] += 1

    def counted(engine, event):
        engine.row("s", "0")  # Reading a stream's state back is the work of a restart, and so is building its γ.
        calls.append(0)
        sys.setprofile(None if isinstance(event.body, Configuration) else count)
        try:
            return handle(engine, event)
        finally:
            sys.setprofile(None)

    monkeypatch.setattr(Engine, "handle", counted)
    for seed in range(draws(9, least=1)):
        assert max(len(records) for records, _ in drive(name, seed, tests=800)) <= 2 * limit + 2
    # Under cost-aware, a start bisects up to 2^53 sample sizes, and the level for each.
    assert max(calls) < (200_000 if name == "cost-aware" else 400 * limit)


def burst(name, count, params=None, **result):
    return [
        configure(name, 0.05, params),
        *(start(n) for n in range(count)),
        *(finish(n) | result for n in range(count)),
        start("next"),
    ]


@pytest.mark.parametrize(("count", "params"), [(750, None), (93, {"gamma": "power"})])
def test_lord_ci_after_a_burst_of_discoveries(count, params):
    script = burst("lord-ci", count, params, effect=40, standard_error=1)
    assert levels(play(script, revision=1))[-1].level > 2
    last = decisions(play([*script, finish("next", effect=1, standard_error=1)]))[-1]
    # The normal quartile, 0.6745.
    assert (last.level, last.interval.low) == (0.5, pytest.approx(1 - 0.6744897502))


def test_a_p_value_of_1_is_no_discovery_after_a_burst():
    script = [*burst("lord++", 400, p_value=0), finish("next", 1)]
    then, now = (decisions(play(script, revision=revision))[-1] for revision in (1, 2))
    assert (then.outcome, now.outcome, now.level) == ("discovery", "no-discovery", 0.5)


def test_a_test_that_was_promised_a_level_above_2_can_still_finish():
    script = [*burst("lord-ci", 750, effect=40, standard_error=1), finish("next", effect=1, standard_error=1)]
    assert gist(play(script, revision=1)[-1]) == "discovery"


def test_a_level_too_small_to_be_exact_spends_nothing():
    (level,) = play([configure("lord-discard", 0.6, {"bound": 2, "w0": 5e-324, "tau": 5e-324}), start(0)])
    assert (level.level, level.wealth) == (0, 0.6)
