"""The audit on real topics that hold a true log, or one that was tampered with."""

import json
from math import nextafter

import pytest
from msgspec.structs import replace

from processor.audit.verify import audit
from processor.cluster.position import POSITION_KEY, Position
from processor.common.errors import FdrstreamError
from processor.common.store import pack
from processor.engine.records import Notice
from processor.inference import analysis
from processor.procedures.gamma import Gamma
from processor.procedures.rules.ledger import Ledger
from tests.support.deployment import eventually
from tests.support.engine import configure, decisions, finish, levels, play, serial, start
from tests.support.logs import state_after, store
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment
from tests.support.scripts import busy_script, weave

SCRIPT = weave([serial([1e-9, 0.5, 0.01, 1e-7, 0.3]), serial([0.2] * 5, "other"), [b"junk"]])
TRUE = play(SCRIPT)
LEVEL, DECISION = (
    next(each for each in kind(TRUE) if (each.stream, each.experiment_id) == ("s", "3")) for kind in (levels, decisions)
)


def swapped(old, *new):
    return [each for record in TRUE for each in (new if record is old else [record])]


TAMPERING = {
    "flipped outcome": (swapped(DECISION, replace(DECISION, outcome="discovery")), "altered", "3"),
    "altered p-value": (swapped(DECISION, replace(DECISION, p_value=nextafter(0.01, 1))), "altered", "3"),
    "altered level": (swapped(LEVEL, replace(LEVEL, level=LEVEL.level * 1.000001)), "altered", "3"),
    "missing decision": (swapped(DECISION), "missing", "3"),
    "missing last decision": (swapped([each for each in decisions(TRUE) if each.stream == "s"][-1]), "missing", "5"),
    "doubled at once": (swapped(DECISION, DECISION, DECISION), "unexpected", "3"),
    "doubled later": ([*TRUE, DECISION], "unexpected", "3"),
    "forged": ([*TRUE, replace(DECISION, experiment_id="forged", outcome="discovery")], "unexpected", "forged"),
    "forged for future input": (
        swapped(DECISION, replace(DECISION, experiment_id="forged", offset=10**9), DECISION),
        "unexpected",
        "forged",
    ),
    "out of order": ([*swapped(DECISION), DECISION], "out-of-order", "3"),
}


@pytest.mark.parametrize("name", TAMPERING)
def test_tampering_is_named(deployment, name):
    records, kind, experiment = TAMPERING[name]
    store(deployment, SCRIPT, records)
    result = deployment.command("audit", "--format", "json")
    reports = {report["stream"]: report for report in json.loads(result.stdout)["streams"]}
    assert (result.returncode, reports["s"]["verdict"], reports["other"]["verdict"]) == (1, "differs", "agrees")
    assert (reports["s"]["difference"]["kind"], reports["s"]["difference"]["experiment_id"]) == (kind, experiment)


def altered_comparison(decision, **fields):
    return replace(decision, comparisons=[*decision.comparisons[:-1], replace(decision.comparisons[-1], **fields)])


@pytest.mark.parametrize(
    ("alter", "agrees"),
    [
        (lambda true: replace(true, winner="green"), False),
        (lambda true: replace(true, reason=None), False),
        (lambda true: replace(true, backfill=True), False),
        (lambda true: replace(true, comparisons=true.comparisons[:2]), False),
        (lambda true: altered_comparison(true, harmful=False), False),
        (lambda true: altered_comparison(true, p_value=0.9), False),
        (lambda true: altered_comparison(true, p_value=nextafter(true.comparisons[-1].p_value, 0)), True),
        (lambda true: replace(true, p_value=nextafter(true.p_value, 1)), True),
    ],
)
def test_a_planned_decision_may_differ_only_by_rounding(deployment, alter, agrees):
    script = experiment(GUARDED, GREEN_HELD_BACK)
    level, decision = play(script)
    store(deployment, script, [level, alter(decision)])
    assert audit(deployment.cluster).agrees == agrees


def test_the_independent_checks_catch_a_harmful_winner(deployment, monkeypatch):
    monkeypatch.setattr(analysis, "harms_by_variant", lambda comparisons: {})
    script = experiment(GUARDED, GREEN_HELD_BACK)
    store(deployment, script, play(script))
    difference = audit(deployment.cluster).streams[0].difference
    assert difference.kind == "invariant" and "winner" in difference.detail


def test_the_report(deployment):
    store(deployment, SCRIPT, TAMPERING["flipped outcome"][0])
    text = deployment.command("audit").stdout
    assert f"stream s, experiment 3, partition 0, input offset {DECISION.offset}" in text
    assert 'expected: {"outcome": "no-discovery"}' in text and 'found:    {"outcome": "discovery"}' in text
    (other,) = audit(deployment.cluster, "other").streams
    offsets = [record.offset for record in TRUE if record.stream == "other"]
    assert (other.verdict, other.events, other.levels, other.decisions) == ("agrees", 10, 5, 5)
    assert (other.first_offset, other.last_offset) == (offsets[0], offsets[-1])
    with pytest.raises(FdrstreamError, match="nothing for a stream"):
        audit(deployment.cluster, "typo")


def test_a_message_that_is_no_record(deployment):
    store(deployment, SCRIPT, TRUE)
    assert audit(deployment.cluster).agrees
    deployment.write(deployment.topics.decisions, 0, b"ship it", b"s")
    assert [each.difference.kind for each in audit(deployment.cluster).streams if each.difference] == ["unreadable"]


@pytest.mark.parametrize("topic", ["events", "levels", "decisions", "notices"])
def test_a_log_whose_beginning_is_gone_never_passes(deployment, topic):
    store(deployment, SCRIPT, TRUE)
    deployment.delete_records(getattr(deployment.topics, topic), {0: 1})
    result = deployment.command("audit")
    assert result.returncode == 1 and "is gone" in result.stdout
    assert not audit(deployment.cluster, "other").agrees


def test_a_log_that_was_replaced_by_an_empty_one_never_passes(deployment):
    store(deployment, [], [])
    assert audit(deployment.cluster).agrees
    deployment.restore(deployment.topics.changelog, [(0, POSITION_KEY, pack(Position(1, 5)))])
    assert [each.verdict for each in audit(deployment.cluster).streams] == ["incomplete"]


def test_the_budget_check_catches_a_rule_that_replay_alone_would_pass(deployment, monkeypatch):
    monkeypatch.setattr(Ledger, "level", lambda self, test, design: 0.02)
    script = serial([0.9] * 3)
    store(deployment, script, play(script))
    difference = audit(deployment.cluster).streams[0].difference
    assert (difference.kind, difference.experiment_id) == ("invariant", "2")
    assert "overspent" in difference.detail


@pytest.mark.parametrize("procedure", ["lord++", "fallback"])
def test_another_machines_rounding_is_no_difference(deployment, monkeypatch, procedure):
    table = Gamma.table
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(Gamma, "table", lambda self, last: table(self, last) * (1 + 1e-12))
        level = decisions(play([configure(procedure), *serial([0.5])]))[0].level
        script = [configure(procedure), *serial([level, 0.001, 0.5])]
        published = play(script)
        state = state_after(script)
    assert [decisions(each)[0].outcome for each in (published, play(script))] == ["discovery", "no-discovery"]
    store(
        deployment,
        script,
        [replace(each, message="other words") if isinstance(each, Notice) else each for each in published],
        state=state,
    )
    assert audit(deployment.cluster).agrees


def test_beside_a_busy_worker(deployment):
    deployment.worker()
    with deployment.steady_input(busy_script(12_000), 1000):
        eventually(deployment.processed)
        reports = [audit(deployment.cluster) for _ in range(4)]
    assert all(report.agrees for report in reports)
    assert sum(reports[0].covered.values()) < sum(reports[-1].covered.values())


def test_a_state_rebuilt_on_another_machine_passes_later_audits(deployment, monkeypatch):
    table = Gamma.table
    script = [configure("lord++"), start("a")]
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(Gamma, "table", lambda self, last: table(self, last) * (1 + 1e-15))
        store(deployment, script, play(script))
    assert deployment.command("rebuild").returncode == 0
    deployment.worker()
    deployment.send([finish("a", 0.5)])
    deployment.settle()
    level, decision = deployment.records()
    assert level.level != decision.level and audit(deployment.cluster).agrees
