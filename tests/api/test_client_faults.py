"""A client that is forked or finds no broker, and a feed that is slow or forgotten."""

import json
import subprocess
import sys
import time
from dataclasses import replace
from itertools import islice

import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from processor import Client, FdrstreamError
from processor.api import feed_position
from processor.cluster import admin
from processor.embedded.kafka_process import free_port
from tests.support.deployment import CLEAN_ENVIRONMENT, eventually
from tests.support.engine import play, serial
from tests.support.logs import store

SCRIPT = serial([0.5] * 5)
FORKING_PROGRAM = """
import os, sys
from concurrent.futures import ThreadPoolExecutor
from processor import Client, FdrstreamError

client = Client()
client.start("s", "parent")
feed = client.decisions("reader")
for task in ("idle", "calls", "feed"):
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        continue
    if task == "calls":
        print(sorted(each.index for each in ThreadPoolExecutor().map(lambda n: client.start("s", n), range(3))))
        client.close()
    elif task == "feed":
        try:
            next(feed)
        except FdrstreamError as error:
            print(error)
    sys.exit()
print(client.start("s", "last").index)
client.close()
"""
CLOSING_PROGRAM = """
import gc, psutil
from processor import Client

gc.disable()
with Client(timeout=60) as client:
    client.start("s", "a", goals={"g": "increase"}, sequential={"max_count": 1000})
    client.observe("s", "a", results=[{"variant": v, "count": 9, "conversions": 1} for v in ("control", "treatment")])
print(sum(psutil.Process(thread.id).name().startswith("rdk:") for thread in psutil.Process().threads()))
"""


def run_program(program, deployment, **settings):
    environment = CLEAN_ENVIRONMENT | deployment.environment | settings
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-500:]
    return result.stdout


def test_a_closed_client_leaves_no_kafka_thread_to_the_garbage_collector(deployment):
    deployment.worker().wait_until_ready()
    assert run_program(CLOSING_PROGRAM, deployment) == "0\n"


def test_a_client_works_after_a_fork(deployment):
    deployment.worker()
    program = deployment.spawn([sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORKING_PROGRAM])
    assert program.process.wait(90) == 0, program.log
    calls, feed, last = program.log.splitlines()
    assert (calls, last) == ("[2, 3, 4]", "5") and "after the fork" in feed


def test_the_timeout_bounds_connecting_too(monkeypatch):
    asked = []

    class Watched(AdminClient):
        def describe_topics(self, topics, request_timeout):
            asked.append(request_timeout)
            return super().describe_topics(topics, request_timeout=request_timeout)

    monkeypatch.setattr(admin, "AdminClient", Watched)
    with pytest.raises(FdrstreamError, match="cannot reach Kafka"):
        Client(f"127.0.0.1:{free_port()}", timeout=2)
    assert 1 < sum(asked) <= 2


def test_a_handler_that_outlasts_the_poll_interval_gets_the_next_decision(deployment, caplog):
    store(deployment, SCRIPT, play(SCRIPT))
    limits = {"session.timeout.ms": "2000", "heartbeat.interval.ms": "300", "max.poll.interval.ms": "2000"}
    with Client(replace(deployment.connection, client_settings=limits)) as client, client.decisions("slow") as feed:
        handled = []
        for decision in islice(feed, 3):
            handled.append(decision.index)
            time.sleep(3 if len(handled) < 3 else 0)
    assert handled == [1, 2, 3] and "took longer than max.poll.interval.ms" in caplog.text


def test_a_group_that_kafka_has_forgotten(deployment, caplog):
    store(deployment, SCRIPT, play(SCRIPT))
    group = deployment.connection.named("rested")

    def forget():
        """What `offsets.retention.minutes` does in time."""
        eventually(lambda: not deployment.admin.delete_consumer_groups([group])[group].exception())
        caplog.clear()

    with Client(deployment.connection) as client:
        with client.decisions("rested") as feed:
            assert next(feed).index == 1
        with client.decisions("rested", resume_only=True) as feed:
            assert next(feed).index == 2
        saved = json.loads(json.dumps(feed.position))
        forget()
        with pytest.raises(FdrstreamError, match="knows no position"):
            next(client.decisions("rested", resume_only=True))
        with client.decisions("rested", position=saved) as feed:
            assert next(feed).index == 3 and not caplog.text
        forget()
        with client.decisions("rested") as feed:
            assert next(feed).index == 1 and "from the beginning" in caplog.text


def test_a_feed_lives_through_more_callbacks_in_the_poll_that_assigns_it(deployment):
    """librdkafka's debug lines are callbacks, as errors are. The fault would abort the process."""
    deployment.worker()
    with Client(deployment.connection, timeout=60) as client:
        client.start("s", "a")
        client.finish("s", "a", 0.5)
    program = "from processor import Client; print(next(Client().decisions('shipping')).experiment_id)"
    assert run_program(program, deployment, FDRSTREAM_CLIENT_SETTINGS="debug=cgrp") == "a\n"


def test_a_feed_outlasts_an_error_that_passes_while_it_is_assigned(deployment, monkeypatch):
    errors = [KafkaException(KafkaError(KafkaError._AUTHENTICATION))] * 2
    stored = feed_position.stored_offsets

    def failing_at_first(*arguments):
        if errors:
            raise errors.pop()
        return stored(*arguments)

    monkeypatch.setattr(feed_position, "stored_offsets", failing_at_first)
    deployment.worker()
    with Client(deployment.connection, timeout=60) as client:
        client.start("s", "a")
        client.finish("s", "a", 0.5)
        assert next(client.decisions("shipping")).experiment_id == "a"
    assert not errors
