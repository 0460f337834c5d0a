"""One test for each reason in processor/worker/overrides.py. The fault tests hold 3 and 6 under load as well."""

import pytest
from confluent_kafka import KafkaException

from processor.cluster.partitioner import partition_for
from processor.cluster.position import BARRIER_KEY, Position
from processor.cluster.sending import new_producer
from processor.cluster.transaction import Writer
from tests.support.deployment import eventually, fetch
from tests.support.engine import as_bytes, gist, levels, serial, start
from tests.support.scripts import busy_script


def test_1_open_and_aborted_upstream_transactions_are_never_seen(deployment):
    worker = deployment.worker("--stall-timeout", 2).wait_until_ready()
    upstream = new_producer(deployment.connection, {"transactional.id": deployment.connection.named("upstream")})
    upstream.init_transactions(30)
    for name, end in (("aborted", upstream.abort_transaction), ("committed", upstream.commit_transaction)):
        upstream.begin_transaction()
        upstream.produce(deployment.topics.events, as_bytes(start(name)), b"s")
        upstream.flush()
        if name == "aborted":
            eventually(lambda: fetch(worker.url + "/healthz")[0] == 503)
            assert f"hanging transaction at offset 0 of {deployment.topics.events}" in worker.log
        end()
    deployment.settle()
    assert [(each.experiment_id, each.index) for each in deployment.records()] == [("committed", 1)]
    eventually(lambda: fetch(worker.url + "/healthz")[0] == 200 and worker.metric("fdrstream_lag") == 0)


def test_2_5_6_a_backlog_goes_in_few_transactions_and_is_not_read_back(deployment):
    script = busy_script(6000)
    deployment.send(script)
    worker = deployment.worker()
    deployment.assert_exactly(script)
    eventually(lambda: worker.metric("fdrstream_events_total") == len(script))
    assert worker.metric("fdrstream_commit_seconds_count") < 50
    assert worker.metric("fdrstream_recovered_records_total") == 4  # The barriers.


def test_3_4_an_open_transaction_is_fenced_and_recovery_ends_at_the_barrier(deployment):
    first, home = deployment.worker(), partition_for("s", 4)
    deployment.send(serial([0.5]))
    deployment.settle()
    first.interrupt()
    old = Writer(deployment.connection, home)
    old._producer.begin_transaction()
    old._producer.produce(deployment.topics.changelog, b"\x01junk", b"s\xffhead", home)
    old._producer.flush()
    deployment.worker().wait_until_ready()
    with pytest.raises(KafkaException, match="fenced"):
        old._end_transaction()
    with pytest.raises(KafkaException):
        old.commit({}, Position(4))
    assert [
        message.key() for message in deployment.messages(deployment.topics.changelog) if message.partition() == home
    ][-1] == BARRIER_KEY
    deployment.send([start("next")])
    deployment.settle()
    assert levels(deployment.records())[-1].index == 2


def test_7_a_dropped_fetch_is_fetched_again(deployment):
    script = busy_script(2400)
    with deployment.steady_input(script):
        worker = deployment.doomed_worker("dropped-fetch")
        eventually(lambda: "a fetch was dropped" in worker.log)
    deployment.assert_exactly(script)
    assert "held" not in map(gist, deployment.records())


def test_a_rebalance_does_not_read_a_kept_partition_again(deployment):
    script = busy_script(3000)
    deployment.send(script[:4000])
    first = deployment.worker()
    deployment.settle()
    second = deployment.worker()
    eventually(lambda: first.ready() and second.ready() and len(first.partitions()) == len(second.partitions()) == 2)
    assert (
        first.metric("fdrstream_recovered_records_total")
        < 20
        < 500
        < second.metric("fdrstream_recovered_records_total")
    )
    deployment.send(script[4000:])
    deployment.assert_exactly(script)
