"""One test for each reason in faust_overrides.py. The fault tests hold 3 and 6 under load as well."""

import asyncio

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy
from confluent_kafka import KafkaException

from processor.cluster.position import BARRIER_KEY, Position
from processor.cluster.sending import new_producer
from processor.cluster.transaction import PartitionWriter
from processor.wire.partitioner import partition_for
from tests.support.deployment import eventually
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
            eventually(lambda: "hanging transaction" in worker.probe("/readyz")[1])
            assert (worker.probe("/healthz")[0], worker.metric("fdrstream_stalled")) == (200, 1)
            assert f"hanging transaction at offset 0 of {deployment.topics.events}" in worker.log
        end()
    deployment.settle()
    assert [(each.experiment_id, each.index) for each in deployment.records()] == [("committed", 1)]
    eventually(lambda: worker.ready() and worker.metric("fdrstream_lag") == 0)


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
    old = PartitionWriter(deployment.connection, home)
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


def test_8_a_header_whose_name_is_not_utf8(deployment):
    script = serial([1e-9, 0.5, 0.2] * 100)
    odd = [(b"\xff\xfe", b"x"), ("fdrstream-revision", b"1")]
    deployment.partitions = 1
    deployment.cluster.create_topics(1)
    for part, codec in ((script[:1], None), (script[1:4], None), (script[4:], "gzip")):
        write_raw(deployment, [(as_bytes(event), odd if n % 3 != 1 else []) for n, event in enumerate(part)], codec)
    worker = deployment.worker()
    deployment.assert_exactly(script)
    assert worker.interrupt() == 0 and "ended with status" not in worker.log
    assert [deployment.command(name).returncode for name in ("audit", "rebuild")] == [0, 0]
    assert deployment.command("tail", "events", "--no-follow").stdout.count("\n") == len(script)


def test_9_a_successor_does_not_wait_for_the_dead_session(deployment):
    worker = deployment.worker("--session-timeout", 300).wait_until_ready()
    worker.children()[0].kill()
    deployment.send([start("a")])
    deployment.settle()  # It gives up long before that session ends.
    assert [each.index for each in deployment.records()] == [1]


def write_raw(deployment, messages, codec):
    """One batch. No Python client lets a header's name be any bytes, so the names are put in afterwards."""

    class Name(str):
        def encode(self, *arguments):
            return self.raw

    def name(raw):
        text = Name("x" * len(raw))
        text.raw = raw if isinstance(raw, bytes) else raw.encode()
        return text

    async def send():
        async with AIOKafkaProducer(bootstrap_servers=deployment.connection.brokers) as producer:
            batch = producer.create_batch()
            batch._builder = _DefaultRecordBatchBuilderPy(2, int(codec == "gzip"), 0, -1, -1, 0, 2**20)
            for value, headers in messages:
                batch.append(key=b"s", value=value, timestamp=None, headers=[(name(k), v) for k, v in headers])
            await (await producer.send_batch(batch, deployment.topics.events, partition=0))

    asyncio.run(send())
