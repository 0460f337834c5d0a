"""Gateways, a worker and the broker are killed, and topics are replaced."""

import http.client
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from processor.cluster.sending import new_producer
from processor.embedded.kafka_process import Broker
from processor.engine.records import Decision
from processor.gateway.model.database import FILE_NAME
from processor.wire.record_codec import avro_encoder
from tests.support.deployment import Deployment, eventually
from tests.support.engine import decisions, levels, play, serial
from tests.support.http import gateway, publish_records, wait_for_records


def persistently(gateways, chance, ask):
    """As a caller should: again, at any gateway, until there is an answer."""

    def attempt():
        try:
            reply = ask(chance.choice(gateways))
        except (OSError, http.client.HTTPException):
            return None
        return reply.status not in (503, 504) and reply.ok()

    return eventually(attempt, 150)


def write_an_aborted_decision(deployment):
    forged = decisions(play(serial([1e-9], "never")))[0]
    producer = new_producer(deployment.connection, {"transactional.id": "aborted"})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(deployment.topics.decisions, avro_encoder()(forged), b"never", 0)
    producer.flush()
    producer.abort_transaction()


@pytest.mark.long
@pytest.mark.broker
def test_callers_that_retry_and_a_reader_that_moves_get_each_answer_once(tmp_path):
    with Broker(tmp_path / "broker") as broker, Deployment(broker.address, tmp_path) as deployment:
        deployment.cluster.create_topics(deployment.partitions)
        worker = deployment.worker()
        flags = [("--timeout", 2, "--data", tmp_path / "kept"), ("--timeout", 2)]
        gateways = [gateway(deployment, *each) for each in flags]
        answers, fed, done, drained = {}, [], threading.Event(), threading.Event()

        def call(number):
            chance = random.Random(number)
            for name in (f"{number}-{each}" for each in count()):
                key, p = (f"s{chance.randrange(6)}", name), chance.random() ** 6
                started = persistently(gateways, chance, lambda api, key=key: api.start(*key))
                ended = persistently(gateways, chance, lambda api, key=key, p=p: api.post("finish", *key, p_value=p))
                answers[key] = (started["level"], ended["level"], ended["outcome"], ended["p_value"])
                if done.wait(0.05):
                    return

        def read():
            chance, query = random.Random(0), {"cursor": "", "wait": 1, "limit": 7}
            while not (drained.is_set() and len(fed) >= len(answers)):
                page = persistently(gateways, chance, lambda api: api.get("/v1/decisions", **query))
                fed.extend(page["items"])
                query["cursor"] = page["next_cursor"]
            return query["cursor"]

        def goes_on():
            before = len(answers)
            eventually(lambda: len(answers) > before + 30 or any(each.done() for each in callers), 150)

        with ThreadPoolExecutor(9) as pool:
            callers, reader = [pool.submit(call, number) for number in range(8)], pool.submit(read)
            try:
                for place, each in enumerate(flags):
                    goes_on()
                    gateways[place].running.kill()
                    gateways[place] = gateway(deployment, *each, port=gateways[place].port)
                write_an_aborted_decision(deployment)
                goes_on()
                worker.kill()
                deployment.worker()
                goes_on()
                broker.process.kill()
                broker.stop(0)
                status = eventually(lambda: not (each := gateways[0].get("/v1/status").ok())["kafka_answers"] and each)
                assert status["workers"] is None and gateways[0].get("/api/status").ok()["problem"]
                probed = ("/healthz", "/readyz", "/readyz/reads", "/v1/streams")
                assert [gateways[0].get(path).status for path in probed] == [200, 503, 200, 200]
                broker.launch()
                broker.wait_until_ready()
                goes_on()
            finally:
                done.set()
                failures = [each.exception() for each in callers]
                drained.set()
            assert not any(failures), failures
            cursor = reader.result(100)
        deployment.settle()
        records = deployment.records()
        published = {(r.stream, r.experiment_id): (r.level, r.level, r.outcome, r.p_value) for r in decisions(records)}
        assert answers == published and len(levels(records)) == len(decisions(records)) == len(answers)
        in_order = sorted((r.stream, r.seq) for r in records if isinstance(r, Decision))
        assert sorted(((each["stream"], each["seq"]) for each in fed), key=lambda each: each[0]) == in_order
        for api in gateways:
            assert api.running.wait_until_ready() and api.get("/v1/decisions", cursor=cursor).ok()["items"] == []
            assert "Traceback" not in api.running.log
        assert deployment.command("audit").returncode == 0


def test_the_file_goes_on_can_be_deleted_and_never_outlives_its_topics(deployment, tmp_path):
    first, second = play(serial([0.5] * 3), partitions=4), play(serial([0.5] * 9, "other"), partitions=4)
    publish_records(deployment, first)
    api = gateway(deployment, "--data", tmp_path / "data")
    cursor = api.get("/v1/decisions", limit=2).ok()["next_cursor"]
    api.running.kill()
    # What it has read is gone from Kafka, so only the file can still know it.
    deployment.delete_records(deployment.topics.levels, dict.fromkeys(range(4), -1))
    api = gateway(deployment, "--data", tmp_path / "data")
    assert len(api.all_of("/v1/experiments")) == 3
    api.running.interrupt()
    (tmp_path / "data" / FILE_NAME).unlink()
    api = gateway(deployment, "--data", tmp_path / "data")
    assert [each["experiment_id"] for each in api.get("/v1/decisions", cursor=cursor).ok()["items"]] == ["3"]
    for topic in deployment.topics.all:
        deployment.delete_topic(topic)
    publish_records(deployment, second)
    wait_for_records(api, len(second))
    assert [each["stream"] for each in api.all_of("/v1/streams")] == ["other"]


def test_a_gateway_that_is_told_to_stop_answers_what_is_under_way(deployment):
    worker = deployment.worker("--session-timeout", 60).wait_until_ready()
    api = gateway(deployment, "--timeout", 60)
    worker.signal(signal.SIGSTOP)
    with ThreadPoolExecutor(2) as pool:
        poll, write = pool.submit(api.get, "/v1/decisions", wait=60), pool.submit(api.start, "s", "a")
        eventually(lambda: all(api.running.metric("fdrstream_gateway_waiting", kind=k) for k in ("polls", "writes")))
        api.running.signal(signal.SIGTERM)
        assert poll.result().ok()["items"] == []
        time.sleep(3)  # Longer than a request used to be given.
        worker.signal(signal.SIGCONT)
        assert write.result().ok()["index"] == 1
    assert api.running.process.wait(60) == 0
