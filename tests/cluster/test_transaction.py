"""A commit that Kafka never takes."""

from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from processor.cluster import transaction
from processor.cluster.position import Position
from processor.worker import watchdog
from processor.worker.diagnosis import diagnose


class NeverCommits:
    def __init__(self, real):
        self.real = real

    def __getattr__(self, name):
        return getattr(self.real, name)

    def commit_transaction(self, timeout):
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "no coordinator", retriable=True))


def test_a_commit_that_keeps_failing_ends_as_an_outage(deployment, monkeypatch):
    deployment.cluster.create_topics(1)
    writer = transaction.PartitionWriter(deployment.connection, 0)
    writer._producer = NeverCommits(writer._producer)
    monkeypatch.setattr(transaction, "GIVE_UP_SECONDS", 1)
    with pytest.raises(Exception, match="has not taken a commit of partition 0 for 1 s: no coordinator") as failure:
        writer.commit({}, Position(1))
    assert diagnose(failure.value).is_outage


def test_the_watchdog_reports_it_long_before(monkeypatch):
    task = SimpleNamespace(
        partition=3, changelog_offset=0, verified=True, store={}, reader=SimpleNamespace(paused_by=None)
    )
    options = SimpleNamespace(stall_timeout=60)
    manager = SimpleNamespace(
        by_partition={3: task}, ready=True, heard_at=float("inf"), context=SimpleNamespace(options=options)
    )
    monkeypatch.setattr(watchdog, "time", SimpleNamespace(monotonic=lambda: 100.0, time=lambda: 0.0))
    for since, problem in (
        (None, None),
        (95.0, None),
        (85.0, "Kafka has not taken a commit of partition 3 for over 10 s"),
    ):
        task.committing_since = since
        report = watchdog.Watchdog(manager).report({})
        assert (report.ready, report.problem) == (problem is None, problem)
