"""Any one record of a real worker's log is altered, dropped, added or swapped. The audit must not pass."""

import json
import os
import random
from itertools import product

import pytest
from msgspec import msgpack, structs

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
        log = {name: deployment.messages(getattr(deployment.topics, name)) for name in TOPICS}
    deployment.delete_topics()
    return {name: [(each.partition(), each.key(), each.value(), each.headers()) for each in log[name]] for name in log}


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
