"""/healthz fails for the worker's own faults, /readyz for every cause, and a wrong setting ends it by name."""

import pytest
from confluent_kafka.admin import NewTopic

from processor.embedded.kafka_process import Broker, free_port
from processor.wire.partitioner import partition_for
from tests.support.deployment import COMMAND, Deployment, eventually
from tests.support.engine import as_bytes, configure, serial, start


def bare_worker(deployment, *flags):
    """One that finds no topics made for it."""
    port = free_port()
    return deployment.spawn([*COMMAND, "worker", "--web-port", port, *flags], port)


def test_a_crash_loop_fails_healthz(deployment):
    deployment.send([start("a")])
    worker = deployment.faulty_worker("crash-loop", "--session-timeout", 2)
    eventually(lambda: worker.probe("/healthz")[0] == 503)
    assert "crashed 3 times in a row" in worker.probe("/healthz")[1]
    assert worker.metric("fdrstream_restarts_total") >= 3


def test_a_worker_that_does_not_get_through_its_input_fails_healthz(deployment):
    worker = deployment.faulty_worker("spins", "--stall-timeout", 2).wait_until_ready()
    deployment.send([start("a")])
    eventually(lambda: "does not get through it" in worker.probe("/healthz")[1])


@pytest.mark.long
@pytest.mark.broker
def test_a_dead_broker_fails_readyz_and_never_healthz(tmp_path):
    with Broker(tmp_path / "broker") as broker, Deployment(broker.address, tmp_path) as deployment:
        worker = deployment.worker("--stall-timeout", 2).wait_until_ready()
        broker.process.kill()
        eventually(lambda: "Kafka does not answer" in worker.probe("/readyz")[1], seconds=20)

        def has_restarted_often():
            assert worker.probe("/healthz") == (200, "ok\n")
            return worker.metric("fdrstream_restarts_total") >= 4

        worker.children()[0].kill()  # Its successors find no broker.
        eventually(has_restarted_often, seconds=150)
        assert "cannot reach Kafka" in worker.probe("/readyz")[1]
        broker.stop(0)
        broker.launch()
        worker.wait_until_ready()


@pytest.mark.broker
def test_broker_settings_under_which_no_worker_can_run(tmp_path):
    settings = {"transaction.state.log.replication.factor": "3"}
    with Broker(tmp_path / "broker", settings=settings) as broker, Deployment(broker.address, tmp_path) as deployment:
        assert "transaction.state.log.replication.factor=3" in bare_worker(deployment).last_words()
        assert not deployment.cluster.partition_counts()


@pytest.mark.broker
def test_a_session_timeout_below_the_brokers_least(tmp_path):
    with Broker(tmp_path / "broker") as broker, Deployment(broker.address, tmp_path) as deployment:
        last_words = deployment.worker("--session-timeout", 3).last_words()
        assert "--session-timeout" in last_words and "group.min.session.timeout.ms" in last_words


def test_a_small_max_message_bytes(deployment):
    deployment.cluster.create_topics(4)
    deployment.set_topic(deployment.topics.decisions, {"max.message.bytes": "262144"})
    assert f"{deployment.topics.decisions} has max.message.bytes=262144" in deployment.worker().last_words()


def test_max_message_bytes_that_is_lowered_under_a_running_worker(deployment):
    worker = deployment.worker().wait_until_ready()
    deployment.set_topic(deployment.topics.levels, {"max.message.bytes": "1000"})
    deployment.send([start("a", labels={"x": "y" * 5000})])
    assert "max.message.bytes" in worker.last_words()


def test_an_events_topic_that_a_producer_made_is_refused_before_any_other_is_made(deployment):
    events = deployment.topics.events
    deployment.admin.create_topics([NewTopic(events, 1, 1)])[events].result()  # What auto-creation gives.
    deployment.cluster.wait_for(events, seconds=20)
    deployment.write(events, 0, as_bytes(start("early")), b"s")
    last_words = bare_worker(deployment, "--partitions", 4).last_words()
    assert "retention.ms" in last_words and "a producer starts before any worker" in last_words
    assert deployment.cluster.partition_counts() == {events: 1}
    # The remedy that it names.
    saved = deployment.command("tail", "events", "--no-follow").stdout
    deployment.delete_topic(events)
    bare_worker(deployment, "--partitions", 4).wait_until_ready()
    assert deployment.command("publish", "-", input=saved).returncode == 0
    assert [each.experiment_id for each in eventually(deployment.records)] == ["early"]


def test_unclean_election_is_warned_of(deployment):
    deployment.cluster.create_topics(4)
    deployment.set_topic(deployment.topics.changelog, {"unclean.leader.election.enable": "true"})
    worker = deployment.worker().wait_until_ready()
    assert f"{deployment.topics.changelog}: unclean.leader.election.enable is true" in worker.log


def test_other_programs_variables_do_not_reach_faust(deployment):
    deployment.environment |= {
        "APP_VERSION": "1.4.2",
        "WEB_PORT": "tcp://10.0.0.7:80",
        "FAUST_WEB_PORT": "tcp://10.0.0.8:80",
        "BROKER_SESSION_TIMEOUT": "soon",
        "PROCESSING_GUARANTEE": "exactly_once",
        "TABLE_STANDBY_REPLICAS": "2",
        "APP_ID_FORMAT": "other",
    }
    deployment.worker()
    deployment.send(serial([1e-9]))
    deployment.assert_exactly(serial([1e-9]))


def test_forwarding_is_warned_of_and_not_for_each_event(deployment):
    worker = deployment.worker()
    wrong = (partition_for("s", 4) + 1) % 4
    for event in (configure("saffron"), start("a"), start("b")):
        deployment.write(deployment.topics.events, wrong, as_bytes(event))
        deployment.settle()
    (warning,) = (line for line in worker.log.splitlines() if "warning" in line)
    assert "stream 's' was forwarded" in warning and "murmur2_random" in warning
