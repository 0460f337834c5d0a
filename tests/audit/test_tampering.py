"""Any one record of a real worker's log is altered, dropped, added or swapped. The audit must not pass."""

import json
import os
import random
import shutil
from dataclasses import replace
from itertools import product

import pytest
from msgspec import msgpack, structs

from processor.audit.checkpoint import open_checkpoint
from processor.audit.verify import audit
from processor.cluster.position import SIGNAL_KEYS
from processor.common.errors import FdrstreamError
from processor.engine.records import Correction
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import avro_encoder, decode_record
from tests.support.corrections import WORKED_CORRECTIONS, contradicted_win, correct
from tests.support.deployment import Deployment
from tests.support.engine import as_bytes, finish, start
from tests.support.plans import worked_events
from tests.support.scripts import awkward_events, rule_script, weave
from tests.support.stopping import script_with_looks

pytestmark = pytest.mark.xdist_group("tampering")

TOPICS = ("events", "levels", "decisions", "notices", "updates", "changelog")
ROUNDS = int(os.environ.get("FDRSTREAM_TEST_TAMPERINGS", 3))  # Of each kind, on each topic.
SCRIPT = weave(
    [
        *map(awkward_events, ("retries", "contradictions", "results before starts", "refused settings", "batches")),
        *(rule_script(name, 0, 10) for name in ("ledger", "saffron", "online-bh")),
        worked_events("a guardrail"),
        script_with_looks(4),
        [*WORKED_CORRECTIONS[:10], *contradicted_win(stream="reviewed"), correct("a", "reviewed", actor="ann")],
        [b"junk"],
    ]
)


def rewrite(deployment, log):
    """Plain writes leave no transaction markers, so the input has only those offsets that the log gives it."""
    for name in TOPICS:
        deployment.restore(getattr(deployment.topics, name), log[name])


@pytest.fixture(scope="module")
def true_log(kafka, tmp_path_factory):
    """From a real worker. The one forwarded event comes last on its partition, and its marker after it."""
    with Deployment(kafka, tmp_path_factory.mktemp("true"), partitions=2) as deployment:
        worker = deployment.worker()
        for part in (SCRIPT[:50], [*SCRIPT[50:], start("a", "misplaced")]):
            deployment.send(part)
            deployment.settle()
        wrong = 1 - partition_for("misplaced", 2)
        deployment.write(deployment.topics.events, wrong, as_bytes(finish("a", 0.9, "misplaced")))
        deployment.settle()
        worker.interrupt()
        log = log_of(deployment)
    deployment.delete_topics()
    return log


def changed(value, chance):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value + 1 if isinstance(value, int) else chance.choice((value * 0.999 + 1e-7, value / 2 + 0.001))
    if isinstance(value, str | bytes):
        return value[:-1] + ("?" if isinstance(value, str) else b"\x3e")
    if isinstance(value, dict):
        key = chance.choice([key for key, each in value.items() if has_a_value(each)])
        return value | {key: changed(value[key], chance)}
    if isinstance(value, list):
        at = chance.choice([at for at, each in enumerate(value) if has_a_value(each)])
        return [*value[:at], changed(value[at], chance), *value[at + 1 :]]
    return structs.replace(value, **changed(structs.asdict(value), chance))


def has_a_value(value):
    if isinstance(value, dict | list):
        return any(map(has_a_value, value.values() if isinstance(value, dict) else value))
    return value is not None


def altered(name, message, chance):
    """With one field changed, and still well formed."""
    partition, key, value, headers = message
    if name == "changelog":
        value = value[:1] + msgpack.encode(changed(msgpack.decode(value[1:]), chance))
    elif name == "events":
        value = as_bytes(changed(json.loads(value), chance)) if value.startswith(b"{") else value + b"!"
    else:
        record = decode_record(value)
        fields = {field: each for field, each in structs.asdict(record).items() if field != "message"}
        value = avro_encoder()(structs.replace(record, **changed(fields, chance)))
    return partition, key, value, headers


def tampered(name, how, messages, chance):
    at = chance.randrange(len(messages))
    before, message, after = messages[:at], messages[at], messages[at + 1 :]
    if how == "alter":
        return [*before, altered(name, message, chance) if message[2] else message, *after]
    if how == "drop":
        return before + after
    other = chance.choice([place for place, each in enumerate(messages) if each[0] == message[0] and place != at])
    result = list(messages)
    if how == "add":
        result.insert(other + 1, altered(name, message, chance) if message[2] and chance.random() < 0.5 else message)
    else:
        result[at], result[other] = result[other], result[at]
    return result


def last_values(changelog):
    latest = {(partition, key): value for partition, key, value, _ in changelog if key not in SIGNAL_KEYS}
    return {key: value for key, value in latest.items() if value}


def is_beyond_an_audit(name, true, forged):
    """The cases that docs/auditing.md lists, as far as this test can bring them about."""
    if name == "changelog":
        return last_values(true) == last_values(forged)
    if name == "events":  # Input that no worker has processed yet.
        sides = [[[each for each in log if each[0] == number] for number in range(2)] for log in (true, forged)]
        return all(now[: len(then)] == then for then, now in zip(*sides, strict=True))
    return true == forged


def passes(kafka, folder, log):
    with Deployment(kafka, folder, partitions=2) as deployment:
        rewrite(deployment, log)
        try:
            return audit(deployment.cluster).agrees
        except FdrstreamError:
            return False
        finally:
            deployment.delete_topics()


def test_the_true_log_passes(kafka, tmp_path, true_log):
    assert passes(kafka, tmp_path, true_log)


def test_the_position_of_a_transaction_that_only_forwarded_is_dropped(kafka, tmp_path, true_log):
    changelog = list(true_log["changelog"])
    wrong = 1 - partition_for("misplaced", 2)
    del changelog[max(at for at, each in enumerate(changelog) if each[:2] == (wrong, b"position"))]
    assert not passes(kafka, tmp_path, true_log | {"changelog": changelog})


@pytest.mark.parametrize(("name", "how"), list(product(TOPICS, ("alter", "drop", "add", "swap"))))
def test_no_tampering_passes(kafka, tmp_path, true_log, name, how):
    chance = random.Random(f"{name} {how}")
    tried = 0
    while tried < ROUNDS:
        forged = tampered(name, how, true_log[name], chance)
        if not is_beyond_an_audit(name, true_log[name], forged):
            tried += 1
            difference = [each for each in forged if each not in true_log[name]]
            assert not passes(kafka, tmp_path, true_log | {name: forged}), (tried, difference)


def forged_corrections(updates, how):
    """Each of `how` is a field to change in the first correction that has it, or else drop or double."""
    records = [decode_record(each[2]) for each in updates]
    own = [at for at, each in enumerate(records) if isinstance(each, Correction)]
    at = next(at for at in own if getattr(records[at], how, True) is not None)
    if how in ("drop", "double"):
        return [*updates[:at], *[updates[at]] * (2 if how == "double" else 0), *updates[at + 1 :]]
    forged = structs.replace(records[at], **{how: changed(getattr(records[at], how), random.Random(0))})
    partition, key, _, headers = updates[at]
    return [*updates[:at], (partition, key, avro_encoder()(forged), headers), *updates[at + 1 :]]


@pytest.mark.parametrize(
    "how", ["drop", "double", "outcome", "previous_winner", "p_value", "reason", "actor", "number", "wealth", "debt"]
)
def test_no_forged_correction_passes(kafka, tmp_path, true_log, how):
    assert not passes(kafka, tmp_path, true_log | {"updates": forged_corrections(true_log["updates"], how)})


def log_of(deployment):
    log = {name: deployment.messages(getattr(deployment.topics, name)) for name in TOPICS}
    return {name: [(each.partition(), each.key(), each.value(), each.headers()) for each in log[name]] for name in log}


def audit_with(deployment, path):
    with open_checkpoint(path, deployment.connection.namespace) as checkpoint:
        return audit(deployment.cluster, checkpoint=checkpoint)


@pytest.fixture(scope="module")
def true_checkpoint(kafka, tmp_path_factory, true_log):
    folder = tmp_path_factory.mktemp("checkpoint")
    with Deployment(kafka, folder, partitions=2) as deployment:
        rewrite(deployment, true_log)
        assert audit_with(deployment, folder / "true").agrees
        with open_checkpoint(folder / "true", deployment.connection.namespace) as checkpoint:
            yield checkpoint
    deployment.delete_topics()


def differences_since(true_checkpoint, kafka, folder, log):
    """The log lies in a new namespace, which stands for the checkpoint's own after its topics were made again."""
    checkpoint = replace(true_checkpoint, path=shutil.copy(true_checkpoint.path, folder / "copy"))
    with Deployment(kafka, folder, partitions=2) as deployment:
        rewrite(deployment, log)
        report = audit(deployment.cluster, checkpoint=checkpoint)
    deployment.delete_topics()
    assert report.agrees or checkpoint.path.read_bytes() == true_checkpoint.path.read_bytes()
    return {each.difference.kind for each in report.streams if each.difference}


def test_the_true_log_passes_from_its_checkpoint(kafka, tmp_path, true_log, true_checkpoint):
    assert differences_since(true_checkpoint, kafka, tmp_path, true_log) == set()


@pytest.mark.parametrize(("name", "how"), list(product(TOPICS, ("alter", "drop", "add", "swap"))))
def test_no_tampering_with_what_a_checkpoint_covers_passes(kafka, tmp_path, true_log, true_checkpoint, name, how):
    chance = random.Random(f"{name} {how} covered")
    forged = true_log[name]
    while is_beyond_an_audit(name, true_log[name], forged):
        forged = tampered(name, how, true_log[name], chance)
    assert differences_since(true_checkpoint, kafka, tmp_path, true_log | {name: forged})


@pytest.mark.parametrize("part", ["key", "spacing", "header"])
def test_a_change_to_an_input_on_which_nothing_rests_fails_only_from_a_checkpoint(
    kafka, tmp_path, true_log, true_checkpoint, part
):
    events = list(true_log["events"])
    at = next(at for at, each in enumerate(events) if b'"saffron"' in each[2] and b"experiment-started" in each[2])
    partition, key, value, headers = events[at]
    events[at] = {
        "key": (partition, b"other", value, headers),
        "spacing": (partition, key, value.replace(b",", b", ", 1), headers),
        "header": (partition, key, value, [("trace", b"1")]),
    }[part]
    assert passes(kafka, tmp_path, true_log | {"events": events})
    assert differences_since(true_checkpoint, kafka, tmp_path, true_log | {"events": events}) == {"rewritten"}


def with_a_loss_made_a_win(script):
    at = next(at for at, each in enumerate(script) if isinstance(each, dict) and each.get("p_value", 0) > 0.5)
    return [*script[:at], script[at] | {"p_value": 1e-9}, *script[at + 1 :]]


@pytest.mark.parametrize("forge", [with_a_loss_made_a_win, lambda script: script[:-30], lambda script: []])
def test_a_log_that_was_rewritten_to_match_itself_fails(kafka, tmp_path, true_checkpoint, forge):
    """The forger has a real worker answer the forged input, and adds enough to hide that it was cut."""
    with Deployment(kafka, tmp_path, partitions=2) as deployment:
        worker = deployment.worker()
        forged = forge(SCRIPT)
        deployment.send([*forged, *(start(f"later-{n}", f"later-{n % 8}") for n in range(len(forged) and 400))])
        deployment.settle()
        worker.wait_until_ready()
        worker.interrupt()
        log = log_of(deployment)
    deployment.delete_topics()
    assert passes(kafka, tmp_path, log)
    assert differences_since(true_checkpoint, kafka, tmp_path, log) == {"rewritten"}
