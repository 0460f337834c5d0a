"""Damage that a worker cannot mend stops it, with the cause and the remedy, before any second decision."""

import pytest
from confluent_kafka.admin import NewPartitions

from processor.cluster.position import POSITION_KEY
from processor.common.store import FORMAT_VERSION
from processor.wire.partitioner import partition_for
from tests.support.deployment import Deployment, by_place, by_stream
from tests.support.engine import as_bytes, play, serial, start
from tests.support.scripts import busy_script

SCRIPT = busy_script(600)
FIRST, REST = SCRIPT[:700], SCRIPT[700:]
HOME = partition_for("stream-0", 4)


@pytest.fixture
def used(deployment):
    """A deployment whose worker has processed the first part and stopped."""
    worker = deployment.worker()
    deployment.send(FIRST)
    deployment.settle()
    worker.interrupt()
    return deployment


def assert_stops(deployment, *phrases, flags=()):
    before = deployment.records()
    last_words = deployment.worker(*flags).last_words()
    assert all(phrase in last_words for phrase in phrases), last_words
    assert by_place(deployment.records()) == by_place(before)


def delete_changelog_records(deployment, before):
    deployment.set_topic(deployment.topics.changelog, {"cleanup.policy": "delete"})
    deployment.delete_records(deployment.topics.changelog, before)
    deployment.set_topic(deployment.topics.changelog, {"cleanup.policy": "compact"})


DAMAGE = {
    "deleted": lambda deployment: deployment.delete_topic(deployment.topics.changelog),
    "emptied": lambda deployment: delete_changelog_records(deployment, dict.fromkeys(range(4), -1)),
    "one key lost": lambda deployment: deployment.write(deployment.topics.changelog, HOME, None, b"stream-0\xffrow/0"),
    "position lost": lambda deployment: deployment.write(deployment.topics.changelog, HOME, None, POSITION_KEY),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_lost_changelog_is_refused_and_then_rebuilt(used, damage):
    DAMAGE[damage](used)
    used.send(REST)
    assert_stops(used, "lost state", "fdrstream rebuild")
    report = used.command("audit")
    assert report.returncode == (0 if damage in ("deleted", "emptied") else 1)
    assert "fdrstream rebuild" in report.stdout
    assert used.command("rebuild").returncode == 0
    assert used.command("audit").returncode == 0
    used.worker()
    used.assert_exactly(SCRIPT)


def test_a_changelog_restored_from_an_old_backup_is_refused(used):
    backup = used.messages(used.topics.changelog)
    worker = used.worker()
    used.send(REST)
    used.write(used.topics.events, (partition_for("late", 4) + 1) % 4, as_bytes(start("a", "late")))
    used.settle()
    worker.interrupt()
    used.delete_topic(used.topics.changelog)
    used.restore(used.topics.changelog, [(each.partition(), each.key(), each.value()) for each in backup])
    assert_stops(used, "it ends before input offset", "fdrstream rebuild")
    assert used.command("rebuild").returncode == 0
    used.worker().wait_until_ready()
    used.settle()
    assert by_stream(used.records()) == by_stream(play([*SCRIPT, start("a", "late")]))
    assert len(used.messages(used.topics.events)) == len(SCRIPT) + 2  # The misplaced one was not forwarded again.


def test_rebuild_refuses_a_log_that_disagrees(used):
    last = [each for each in used.messages(used.topics.decisions) if each.partition() == HOME][-1]
    used.write(used.topics.decisions, HOME, last.value(), last.key())
    result = used.command("rebuild")
    assert result.returncode == 2 and "forged or doubled" in result.stderr


def test_a_changed_partition_count(used):
    def grow(*topics):
        for request in used.admin.create_partitions([NewPartitions(topic, 6) for topic in topics]).values():
            request.result()

    running = used.worker().wait_until_ready()
    grow(used.topics.events)
    assert "must never change" in running.last_words()
    grow(*used.topics.outputs, used.topics.changelog)
    used.restore(used.topics.events, [(partition_for(each["stream"], 6), None, as_bytes(each)) for each in REST])
    used.partitions = 6
    assert_stops(used, "has 6 partitions", "was 4", "new --namespace")
    # The remedy keeps every decision, and loses none of the events that came too late.
    with Deployment(used.connection.brokers, used.folder, partitions=7) as moved:
        moved.worker()
        assert moved.command("publish", "-", input=used.command("tail", "events", "--no-follow").stdout).returncode == 0
        moved.settle()
        assert by_stream(moved.records()) == by_stream(play(SCRIPT))
    with Deployment(used.connection.brokers, used.folder, partitions=7) as copied:
        result = used.command("copy", "--to-namespace", copied.connection.namespace, "--partitions", 7)
        assert result.returncode == 0, result.stderr
        assert by_stream(copied.records()) == by_stream(play(SCRIPT))


def test_unread_input_that_was_deleted(used):
    used.send(REST)
    used.delete_records(used.topics.events, {HOME: -1})
    assert_stops(used, "unread input was deleted", "--accept-lost-input")
    used.worker("--accept-lost-input").wait_until_ready()
    used.send([start("after", "stream-0")])
    used.settle()
    assert "after" in [record.experiment_id for record in used.records()]
    assert used.command("audit").returncode == 1


@pytest.mark.parametrize("refill", [0, 2000])
def test_a_replaced_input_topic(used, refill):
    used.delete_topic(used.topics.events)
    used.restore(used.topics.events, [(n % 4, None, as_bytes(event)) for n, event in enumerate(serial([0.5] * refill))])
    assert_stops(used, "truncated or replaced")


def test_state_from_a_newer_release(used):
    used.write(used.topics.changelog, HOME, bytes([FORMAT_VERSION + 1]) + b"new", b"stream-0\xffhead")
    assert_stops(used, "newer release", "upgrade")


def test_topic_settings_that_would_lose_data(deployment):
    deployment.cluster.create_topics(4)
    assert_stops(deployment, "already has 4 partitions", flags=("--partitions", 2))
    deployment.set_topic(deployment.topics.changelog, {"cleanup.policy": "compact,delete"})
    assert_stops(deployment, "set cleanup.policy=compact")
    deployment.set_topic(deployment.topics.changelog, {"cleanup.policy": "compact"})
    deployment.set_topic(deployment.topics.events, {"retention.ms": "86400000"})
    assert_stops(deployment, "set retention.ms=-1")
