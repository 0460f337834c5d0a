"""Input that compaction removed, and output that a mirror lacks."""

import time

import pytest

from processor.cluster.reading import read_all
from processor.cluster.sending import new_producer
from tests.support.deployment import Deployment, assert_one_clear_line, by_stream, eventually
from tests.support.engine import as_bytes, decisions, play, serial, start
from tests.support.releases import Recording

COMPACT_AT_ONCE = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0.0"}


def compact_for_a_while(deployment):
    """All of a stream's events have one key, so few are left."""
    events = deployment.topics.events
    before = len(deployment.messages(events))
    deployment.set_topic(events, COMPACT_AT_ONCE)

    def has_lost_some():
        nonlocal before
        time.sleep(0.1)
        deployment.send([start(f"filler-{before}")])  # Only a segment that is closed is compacted.
        before += 1
        return sum(1 for _ in read_all(deployment.cluster, [(events, 0)])) < before

    eventually(has_lost_some)
    deployment.set_topic(events, {"cleanup.policy": "delete", "segment.ms": "86400000"})


@pytest.mark.parametrize("processed", [0, 20])
def test_input_that_was_compacted_stops_the_worker_the_audit_and_the_export(deployment, tmp_path, processed):
    deployment.partitions = 1
    script = serial([0.5] * 60)
    worker = deployment.worker()
    deployment.send(script[:processed])
    deployment.settle()
    worker.interrupt()
    deployment.send(script[processed:])
    compact_for_a_while(deployment)
    lost = f"input was lost from {deployment.topics.events} partition 0"
    assert lost in deployment.worker().last_words()
    assert len(deployment.records()) == processed
    audit = deployment.command("audit")
    assert audit.returncode == 1 and lost in audit.stdout and "forged" not in audit.stdout
    assert_one_clear_line(deployment.command("tail", "events", "--no-follow"), lost)
    if processed:
        assert_one_clear_line(deployment.command("backup", tmp_path / "backup"), lost)

    deployment.worker("--accept-lost-input")
    deployment.send([start("after")])
    deployment.settle()
    assert "after" in [each.experiment_id for each in deployment.records()]


def test_the_offsets_that_transactions_take_up_are_no_loss(deployment):
    deployment.partitions = 1
    deployment.worker()
    upstream = new_producer(deployment.connection, {"transactional.id": deployment.connection.named("upstream")})
    upstream.init_transactions(30)
    for number in range(6):
        upstream.begin_transaction()
        upstream.produce(deployment.topics.events, as_bytes(start(number)), b"s")
        upstream.flush()
        upstream.abort_transaction() if number % 2 else upstream.commit_transaction()
    deployment.settle()
    assert [each.experiment_id for each in deployment.records()] == ["0", "2", "4"]
    assert deployment.command("audit").returncode == 0
    assert deployment.command("tail", "events", "--no-follow").stdout.count("\n") == 3


def test_a_running_worker_notices_a_setting_that_would_lose_input(deployment):
    worker = deployment.worker().wait_until_ready()
    deployment.set_topic(deployment.topics.events, {"cleanup.policy": "compact"})
    assert "set cleanup.policy=delete" in worker.last_words()


def triples(messages):
    return [(each.partition(), each.key(), each.value()) for each in messages]


def test_a_mirror_whose_decisions_are_one_behind_is_refused_and_the_remedy_works(deployment, tmp_path):
    script = serial([0.5, 1e-9])
    worker = deployment.worker()
    deployment.send(script)
    deployment.settle()
    worker.interrupt()
    brokers = deployment.connection.brokers
    with Deployment(brokers, tmp_path) as mirror, Deployment(brokers, tmp_path) as restored:
        for source, target in zip(deployment.topics.all, mirror.topics.all, strict=True):
            messages = triples(deployment.messages(source))
            mirror.restore(target, messages[:-1] if target == mirror.topics.decisions else messages)
        last_words = mirror.worker().last_words()
        assert f"{mirror.topics.decisions} partition" in last_words and "fdrstream backup DIR" in last_words
        assert mirror.command("backup", tmp_path / "backup").returncode == 0
        result = restored.command("restore", tmp_path / "backup")
        assert "also give 1 record that the source's topics lacked" in result.stdout, result.stderr
        assert by_stream(restored.records()) == by_stream(play(script))
    mirror.delete_topics()
    restored.delete_topics()


def test_such_a_mirror_of_what_the_last_release_stored_is_refused_too(deployment):
    recording, deployment.partitions = Recording.of("0.2"), 2
    for name in ("events", "levels", "decisions", "notices", "changelog"):
        messages = recording.messages(name)
        deployment.restore(getattr(deployment.topics, name), messages[:-1] if name == "decisions" else messages)
    assert "lacks records that the state says were published" in deployment.worker().last_words()


def test_a_stray_after_the_last_record_does_not_stop_a_worker(deployment):
    deployment.partitions = 1
    worker = deployment.worker()
    deployment.send(serial([0.5]))
    deployment.settle()
    worker.interrupt()
    deployment.write(deployment.topics.decisions, 0, b"a stray")
    deployment.worker().wait_until_ready()
    assert len(decisions(play(serial([0.5])))) + 1 == len(deployment.messages(deployment.topics.decisions))
