"""What may wait in a stream is limited at admission, so that no finish releases more than a worker can hold."""

import pytest

from processor.engine import retests, waiting
from processor.procedures.rules import graph
from tests.support.engine import configure, finish, gist, levels, play, start
from tests.support.limits import COSTLY, REFUSED, run_under_the_cap


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSED)
def test_input_past_a_limit_is_refused_under_a_cap_of_1_gb(name):
    assert run_under_the_cap(name)[0] == REFUSED[name][1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in COSTLY if "closes" in name])
def test_all_that_may_wait_is_released_under_a_cap_of_1_gb(name):
    assert run_under_the_cap(name)[0] is None


def test_room_comes_back_with_the_decisions_and_a_finish_is_never_refused(monkeypatch):
    monkeypatch.setattr(waiting, "MAX_BYTES", 250)
    labelled = {"labels": {"x": "y" * 49}, "batch_size": 2}  # 100 bytes, with the 50 that a label costs.
    steps = [
        (start("a", batch=1, **labelled), ["level"]),
        (start("b", batch=1, **labelled), ["level"]),
        (start("c", batch=2, **labelled), ["too-large"]),
        (finish("a", 0.9), ["pending"]),
        (finish("b", 0.9), ["no-discovery"] * 2),
        (start("c", batch=2, **labelled), ["level"]),
        (start("d", batch=2, **labelled), ["level"]),
    ]
    script = [configure("batch-bh"), *(event for event, _ in steps)]
    assert list(map(gist, play(script, restart_after=lambda place: True))) == [each for _, due in steps for each in due]
    assert "too-large" not in map(gist, play(script, revision=1))


def test_retests_that_are_too_many_for_one_start_go_to_the_next(monkeypatch):
    monkeypatch.setattr(retests, "MAX_AT_ONCE", 2)
    script = [configure("lord++", params={"retest_after": 1}), *map(start, "abc"), *(finish(n, 0.9) for n in "abc")]
    script += [start("d"), start("e")]
    started = [each.experiment_id for each in levels(play(script))][3:]
    assert started == ["d", "a#retest", "b#retest", "e", "c#retest"]


def test_results_that_addis_graph_uniform_takes_in_parts_give_the_levels_of_a_longer_lag(monkeypatch):
    tests = 30
    begun = [configure("addis-graph-uniform"), *map(start, range(tests))]
    ends = [finish(n, 0.01) for n in range(tests)]
    only_the_first_known = levels(play([*begun, ends[0], start("next")]))[-1].level
    all_known = levels(play([*begun, *ends, start("next")]))[-1].level
    monkeypatch.setattr(graph, "_TERMS_FOR_ONE_START", 1)
    assert levels(play([*begun, *ends, start("next")]))[-1].level == only_the_first_known < all_known
