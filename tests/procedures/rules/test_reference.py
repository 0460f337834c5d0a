"""Levels from onlineFDR 2.19.1 or from a literal computation, and the survey's STAMPEDE table."""

import json

import pytest

from processor import Stream
from processor.history.order.interleave import interleave
from processor.study.offline import offline_bh
from tests.support.engine import FIXTURES, configure, discoveries, final_levels, finish, notices, play, start

REFERENCE = json.loads((FIXTURES / "levels.json").read_text())
STAMPEDE = {"B": 0.450, "C": 0.006, "E": 0.022, "D": 0.847, "F": 0.130, "G": 0.001, "H": 0.266}


def script(timing):
    tests = REFERENCE["tests"]
    batches = tests["batch"]
    last_of = {batch: place for place, batch in enumerate(batches)}
    finish_after = {"overlap": [t - 1 for t in tests["decision.times"]], "batches": [last_of[b] for b in batches]}
    for place, finishing in interleave(finish_after.get(timing, range(len(batches)))):
        lag = tests["lags"][place] if timing == "lags" else None
        size = batches.count(batches[place])
        yield (
            finish(place, tests["pval"][place])
            if finishing
            else start(place, lag=lag, batch=batches[place], batch_size=size)
        )


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: f"{case['procedure']}-{case['timing']}")
def test_reference_case(case):
    params = dict(case["params"])
    records = play([configure(case["procedure"], params.pop("alpha"), params), *script(case["timing"])])
    assert final_levels(records) == pytest.approx(case["levels"], rel=1e-7 if "rho" in params else 1e-9, abs=0)
    assert discoveries(records) == case["discoveries"]
    assert {notice.code for notice in notices(records)} <= {"pending"}


@pytest.mark.parametrize(
    ("procedure", "found", "eighth_level"),
    [
        ("uncorrected", "CEG", 0.05),
        ("alpha-spending", "G", 0.0025),
        ("addis", "G", 0.001559),
        ("saffron", "CG", 0.01651),
        ("lord++", "", 0.0001677),
    ],
)
def test_stampede(procedure, found, eighth_level):
    stream = Stream(procedure, bound=20)
    for arm, p in STAMPEDE.items():
        stream.start(arm)
        stream.finish(arm, p)
    assert "".join(each.experiment_id for each in stream.decisions if each.outcome == "discovery") == found
    assert stream.start("eighth").level == pytest.approx(eighth_level, rel=4e-4)


def test_stampede_offline():
    assert [list(STAMPEDE)[place] for place in offline_bh(list(STAMPEDE.values()), 0.05)] == ["C", "G"]
