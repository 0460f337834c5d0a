"""What revision 2 adds to the rules or corrects in them, and that revision 1 still answers as it was released."""

import json
import random
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from processor.engine.events import Configuration
from processor.procedures import description
from processor.procedures.catalogue import CATALOGUE
from processor.study.simulated_stream import Scenario, SimulatedStream
from processor.wire.record_codec import to_json
from tests.support.deployment import fdrstream
from tests.support.effort import draws
from tests.support.engine import configure, decisions, finish, notices, play, serial, start
from tests.support.scripts import rule_script

WITH_GAMMA = [name for name, rule in CATALOGUE.items() if any(each.name == "gamma" for each in rule.parameters)]


@pytest.mark.parametrize("name", WITH_GAMMA)
def test_the_flat_sequence_is_the_typed_list(name):
    named, typed = (
        play(rule_script(name, seed=1, tests=120, params=params))
        for params in ({"gamma": "flat", "gamma_span": 25}, {"gamma": [1 / 25] * 25})
    )
    assert [each.level or 0 for each in named] == pytest.approx([each.level or 0 for each in typed], rel=1e-12)
    assert any(each.outcome == "discovery" for each in decisions(named))


def test_the_flat_sequence_and_its_span_need_each_other():
    for params in ({"gamma": "flat"}, {"gamma_span": 5}):
        assert "gamma_span" in notices(play([configure("saffron", params=params)]))[0].message


def with_z_values(values, params=None):
    events = ((start(n), finish(n, z=z)) for n, z in enumerate(values))
    return [configure("sast", params=params), *(event for pair in events for event in pair)]


def history(share_real):
    drawn = random.Random(1)
    return [drawn.gauss(3 * (drawn.random() < share_real), 1) for _ in range(600)]


def is_found(z, earlier, params=None, **more):
    return decisions(play(with_z_values([*earlier, z], params), **more))[-1].outcome == "discovery"


def test_under_sast_strong_evidence_wins():
    assert [is_found(z, history(0.1)) for z in (1, 4, 8, 12, 20, 1e100)] == [False, *[True] * 5]
    assert [is_found(z, history(0)) for z in (4, 6, 20)] == [False, True, True]
    assert [is_found(z, history(0.1), revision=1) for z in (4, 8)] == [True, False]


def test_under_sast_only_the_chosen_side_counts():
    sides = ("both", "positive", "negative")
    found = [[is_found(z, history(0.1), {"side": side}) for z in (8, -8)] for side in sides]
    assert found == [[True, True], [True, False], [False, True]]


def sast_fdr(scenario, params):
    shares = []
    for seed in range(max(4, draws(8))):
        world = SimulatedStream(scenario, np.random.default_rng(seed))
        found = [each for each in world.decisions(Configuration("sast", 0.05, params)) if each.outcome == "discovery"]
        shares.append(sum(map(world.is_false, found)) / max(len(found), 1))
    return np.mean(shares)


def test_sast_takes_harm_for_a_discovery_unless_it_is_told_the_side():
    leaning = Scenario(tests=1200, null_mean=-1)
    assert sast_fdr(leaning, {"side": "positive"}) < 0.05 < 0.2 < sast_fdr(leaning, {})
    assert sast_fdr(replace(leaning, pi1=0, null_mean=0), {}) == 0


RARE_DISCOVERIES = [
    configure("weighted-lord", params={"decay": 0.99, "abstain": True}),
    *serial(([0] + [0.9] * 999) * 3),
]


def test_each_reset_of_weighted_lord_shows():
    made = decisions(play(RARE_DISCOVERIES))
    # A reset gives the first level again, which is far above the one before.
    afresh = [each.index for each in made[1:] if each.level == made[0].level]
    assert [each.index for each in made if each.reason] == afresh and len(afresh) == 3
    assert all("was reset" in made[index - 1].reason for index in afresh)
    assert not any(each.outcome == "abstained" for each in made)


def test_an_abstention_says_why():
    script = [
        configure("weighted-lord", params={"w0": 0.025, "decay": 0.8, "abstain": True}),
        *serial([0] + [0.9] * 20),
    ]
    script[0]["params"]["gamma"] = [0.5, 0.5]
    abstained = [each for each in decisions(play(script)) if each.outcome == "abstained"]
    assert abstained and all("wealth has run out" in each.reason for each in abstained)


def test_a_weakening_parameter_shows_in_the_catalogue_and_in_compare():
    assert description.facts(CATALOGUE["lond"])["With `retest_after`"].startswith("mFDR ≤ α. FDR is not claimed")
    assert description.overview(CATALOGUE["lond"])[1] == "FDR; with retest_after, mFDR"
    settings = ("--set", "retest_after=2", "--set", "abstain=true", "--set", "decay=0.9")
    table = fdrstream("compare", "example:stampede", "--procedure", "lond,weighted-lord", "--format", "csv", *settings)
    assert ",lond,mFDR," in table.stdout and "since the last reset" in table.stdout


def test_revision_1_answers_as_the_release_did(first_release):
    scripts = [
        with_z_values([*history(0.1)[:300], 4, 8, -8]),
        RARE_DISCOVERIES,
        [configure("ledger-top-up")],
        [configure("ledger-top")],
        [configure("saffron", params={"gamma": "flat"})],
        [configure("saffron", params={"gamma_span": 5})],
        [configure("sast", params={"side": "positive"})],
    ]
    script = [event | {"stream": f"s{number}"} for number, events in enumerate(scripts) for event in events]
    command = [*first_release.command, "run", "-", "--format", "jsonl", "--partitions", "1"]
    then = subprocess.check_output(command, input="\n".join(map(json.dumps, script)), text=True)
    assert list(map(json.loads, then.splitlines())) == [json.loads(to_json(each)) for each in play(script, revision=1)]
