"""One test for each reason in processor/worker/overrides.py. The fault tests hold 3 and 6 under load as well."""

import pytest
from confluent_kafka import KafkaException

from processor.cluster.partitioner import partition_for
from processor.cluster.position import BARRIER_KEY, Position
from processor.cluster.sending import new_producer
from processor.cluster.transaction import Writer
from tests.support.engine import as_bytes, gist, levels, serial, start
from tests.support.scripts import busy_script
from tests.support.site import eventually, fetch


def test_1_open_and_aborted_upstream_transactions_are_never_seen(site):
    worker = site.worker("--stall-timeout", 2).wait_until_ready()
    upstream = new_producer(site.connection, {"transactional.id": site.connection.named("upstream")})
    upstream.init_transactions(30)
    for name, end in (("aborted", upstream.abort_transaction), ("committed", upstream.commit_transaction)):
        upstream.begin_transaction()
        upstream.produce(site.topics.events, as_bytes(start(name)), b"s")
        upstream.flush()
        if name == "aborted":
            eventually(lambda: fetch(worker.url + "/healthz")[0] == 503)
            assert f"hanging transaction at offset 0 of {site.topics.events}" in worker.log
        end()
    site.settle()
    assert [(each.experiment_id, each.index) for each in site.records()] == [("committed", 1)]
    eventually(lambda: fetch(worker.url + "/healthz")[0] == 200 and worker.metric("fdrstream_lag") == 0)


def test_2_5_6_a_backlog_goes_in_few_transactions_and_is_not_read_back(site):
    script = busy_script(6000)
    site.send(script)
    worker = site.worker()
    site.assert_exactly(script)
    eventually(lambda: worker.metric("fdrstream_events_total") == len(script))
    assert worker.metric("fdrstream_commit_seconds_count") < 50
    assert worker.metric("fdrstream_recovered_records_total") == 4  # The barriers.


def test_3_4_an_open_transaction_is_fenced_and_recovery_ends_at_the_barrier(site):
    first, home = site.worker(), partition_for("s", 4)
    site.send(serial([0.5]))
    site.settle()
    first.interrupt()
    old = Writer(site.connection, home)
    old._producer.begin_transaction()
    old._producer.produce(site.topics.changelog, b"\x01junk", b"s\xffhead", home)
    old._producer.flush()
    site.worker().wait_until_ready()
    with pytest.raises(KafkaException, match="fenced"):
        old._end_transaction()
    with pytest.raises(KafkaException):
        old.commit({}, Position(4))
    assert [message.key() for message in site.messages(site.topics.changelog) if message.partition() == home][
        -1
    ] == BARRIER_KEY
    site.send([start("next")])
    site.settle()
    assert levels(site.records())[-1].index == 2


def test_7_a_dropped_fetch_is_fetched_again(site):
    script = busy_script(2400)
    with site.steady_input(script):
        worker = site.doomed_worker("dropped-fetch")
        eventually(lambda: "a fetch was dropped" in worker.log)
    site.assert_exactly(script)
    assert "held" not in map(gist, site.records())


def test_a_rebalance_does_not_read_a_kept_partition_again(site):
    script = busy_script(3000)
    site.send(script[:4000])
    first = site.worker()
    site.settle()
    second = site.worker()
    eventually(lambda: first.ready() and second.ready() and len(first.partitions()) == len(second.partitions()) == 2)
    assert (
        first.metric("fdrstream_recovered_records_total")
        < 20
        < 500
        < second.metric("fdrstream_recovered_records_total")
    )
    site.send(script[4000:])
    site.assert_exactly(script)
