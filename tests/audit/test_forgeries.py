"""Forgeries that are consistent with themselves, and the remedies for what is only out of place."""

import json

import pytest
from msgspec.structs import replace

from processor.audit.verify import audit
from processor.common.store import pack
from processor.engine.records import Decision
from processor.procedures.catalogue import resolve_settings
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import avro_encoder, to_json
from tests.support.deployment import assert_one_clear_line, eventually
from tests.support.engine import as_bytes, configure, decisions, finish, play, serial, start
from tests.support.logs import state_after, store

HOME = partition_for("s", 4)
HIDDEN = [start("a"), finish("a", 0.9), finish("a", 1e-9)]


def quoting(notice, event, **fields):
    return replace(notice, input=as_bytes(event), input_size=len(as_bytes(event)), **fields)


def differences(deployment, **more):
    return [each.difference for each in audit(deployment.cluster, **more).streams if each.difference]


@pytest.mark.parametrize("code", ["invalid", "malformed", "too-large", "set-aside"])
def test_a_forged_refusal_cannot_make_a_discovery(deployment, code):
    pretended = [HIDDEN[0], finish("a", 7), HIDDEN[2]]
    level, refusal, decision = play(pretended)
    assert decision.outcome == "discovery"
    store(deployment, HIDDEN, [level, quoting(refusal, HIDDEN[1], code=code), decision], state=state_after(pretended))
    result = deployment.command("audit")
    assert result.returncode == 1 and "experiment a, partition 0, input offset 1" in result.stdout
    assert differences(deployment, stream="s")
    # Only what a replay cannot check can be taken on trust.
    assert deployment.command("audit", "--accept-refusal", "0:1").returncode == (0 if code == "set-aside" else 1)


@pytest.mark.parametrize("code", ["malformed", "set-aside"])
def test_a_forged_refusal_that_names_no_stream(deployment, code):
    pretended = [HIDDEN[0], b"junk", HIDDEN[2]]
    level, refusal, decision = play(pretended)
    store(deployment, HIDDEN, [level, quoting(refusal, HIDDEN[1], code=code), decision], state=state_after(pretended))
    assert differences(deployment) and differences(deployment, stream="s")


def test_a_refused_configuration_under_another_streams_name(deployment):
    script = [configure("safron"), *serial([1e-9])]
    pretended = [configure("safron", stream="other"), *script[1:]]
    refusal, *records = play(pretended)
    store(deployment, script, [quoting(refusal, script[0]), *records], state=state_after(pretended))
    assert differences(deployment) and differences(deployment, stream="s")


def test_a_record_that_claims_a_later_revision_is_named(deployment):
    script = serial([0.9])
    level, decision = play(script)
    store(deployment, script, [level, decision, replace(decision, outcome="discovery", revision=99)])
    result = deployment.command("audit")
    assert result.returncode == 1 and "experiment 1" in result.stdout and "claims revision 99" in result.stdout
    assert "output offset 1" in result.stdout


@pytest.mark.parametrize(
    ("respell", "agrees"),
    [
        (lambda text: b'{"outcome":"discovery",' + text[1:], False),
        (lambda text: text[:-1] + b',"Outcome":"discovery"}', False),  # Go's decoder ignores case.
        (lambda text: text.replace(b'"reason":null,', b""), False),
        (lambda text: text.replace(b'"p_value":0.9', b'"p_value":9e-1'), True),
    ],
)
def test_json_that_another_reader_would_read_otherwise(deployment, respell, agrees):
    script = serial([0.9])
    assert respell(to_json(play(script)[1])) != to_json(play(script)[1])
    store(
        deployment,
        script,
        play(script),
        encode=lambda record: respell(to_json(record)) if isinstance(record, Decision) else to_json(record),
    )
    assert [each.kind for each in differences(deployment)] == ([] if agrees else ["unreadable"])


@pytest.mark.parametrize("before_the_position", [True, False])
def test_settings_altered_in_the_changelog(deployment, before_the_position):
    script = serial([0.9])
    forged = {b"s\xffsettings": pack(resolve_settings("ledger", 0.5))}
    store(deployment, script, play(script), state=state_after(script) | (forged if before_the_position else {}))
    if not before_the_position:
        deployment.restore(deployment.topics.changelog, [(0, *each) for each in forged.items()])
    for found in (differences(deployment), differences(deployment, stream="s")):
        assert [(each.kind, each.stream, "'settings'" in each.detail) for each in found] == [("state", "s", True)]
    assert deployment.command("rebuild").returncode == 0
    assert not differences(deployment)


def test_input_that_no_worker_has_processed_is_counted(deployment):
    script = serial([0.9])
    store(deployment, script, play(script))
    deployment.restore(deployment.topics.events, [(0, b"s", as_bytes(start(name))) for name in "abc"])
    report = json.loads(deployment.command("audit", "--format", "json").stdout)
    assert (report["agrees"], report["unprocessed"]) == (True, {"0": 3})


def test_an_open_upstream_transaction_with_a_forwarded_event_behind_it(deployment):
    worker = deployment.worker().wait_until_ready()
    named = f"open transaction at offset 0 of {deployment.topics.events} partition {HOME}"
    with deployment.open_transaction(HOME, start("upstream")):
        deployment.write(deployment.topics.events, (HOME + 1) % 4, as_bytes(start("misplaced")))
        eventually(deployment.processed)
        worker.interrupt()
        report = deployment.command("audit")
        assert report.returncode == 0 and named in report.stdout
        for command in ("rebuild", "tail events --no-follow", "copy --to-namespace never --partitions 8"):
            result = deployment.command(*command.split())
            assert_one_clear_line(result, named)
            assert not result.stdout
    deployment.worker()
    deployment.settle()
    assert [each.experiment_id for each in deployment.records()] == ["upstream", "misplaced"]
    assert deployment.command("audit").returncode == 0


@pytest.mark.parametrize("kind", ["no record", "a forged one"])
def test_a_stray_message_has_a_remedy(deployment, kind):
    script = serial([1e-9, 0.5])
    worker = deployment.worker()
    deployment.send(script[:2])
    deployment.settle()
    worker.interrupt()
    deployment.send(script[2:])
    (true,) = decisions(deployment.records())
    forged = replace(true, experiment_id="2", offset=3)
    deployment.write(
        deployment.topics.decisions, HOME, b"test" if kind == "no record" else avro_encoder()(forged), b"s"
    )
    deployment.delete_topic(deployment.topics.changelog)
    flag = ("--accept-stray", f"decisions:{HOME}:{deployment.messages(deployment.topics.decisions)[-1].offset()}")
    assert_one_clear_line(deployment.command("rebuild"), " ".join(flag))
    assert deployment.command("rebuild", *flag).returncode == 0
    deployment.worker()
    deployment.settle()
    assert deployment.command("audit").returncode == 1
    report = deployment.command("audit", *flag)
    assert report.returncode == 0 and "skipped as a stray" in report.stdout and "same 2 decisions" in report.stdout
