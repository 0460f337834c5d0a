"""Users' own client settings, and clusters that are not plain Kafka.

The stand-ins give the answers that Event Hubs and MSK Express document. Neither service itself is reached.
"""

import time
from concurrent.futures import Future

import pytest
from confluent_kafka import KafkaError, KafkaException

from processor import Client, Connection, FdrstreamError
from processor.cluster.client_settings import for_aiokafka
from processor.cluster.requirements import check_topics
from processor.embedded.kafka_process import Broker, free_port
from tests.support.deployment import Deployment, assert_one_clear_line, fdrstream
from tests.support.proxy import SilentProxy, behind_a_proxy


def done(result=None, error=None):
    future = Future()
    future.set_exception(KafkaException(error)) if error else future.set_result(result)
    return future


class StandIn:
    """The real admin client, except for what a subclass answers itself."""

    def __init__(self, real):
        self.real = real

    def __getattr__(self, name):
        return getattr(self.real, name)


class EventHubs(StandIn):
    def describe_configs(self, resources, **more):
        requests = self.real.describe_configs(resources, **more)
        reported = ("cleanup.policy", "retention.ms", "delete.retention.ms")
        return {resource: done({name: each.result()[name] for name in reported}) for resource, each in requests.items()}


class MskExpress(StandIn):
    def create_topics(self, topics, **more):
        fixed = {"min.insync.replicas", "unclean.leader.election.enable", "segment.bytes"}
        if any(fixed & topic.config.keys() for topic in topics):
            return {topic.topic: done(error=KafkaError(KafkaError.POLICY_VIOLATION)) for topic in topics}
        return self.real.create_topics(topics, **more)


def test_a_service_that_reports_no_retention_bytes(deployment):
    cluster = deployment.cluster
    cluster.create_topics(1)
    cluster._admin = EventHubs(cluster._admin)
    (warning,) = check_topics(cluster)
    assert deployment.topics.events in warning and "does not report retention.bytes" in warning


def test_a_service_that_keeps_three_settings_to_itself(deployment):
    cluster = deployment.cluster
    cluster._admin = MskExpress(cluster._admin)
    cluster.create_topics(2)
    assert cluster.partition_counts() == dict.fromkeys(deployment.topics.all, 2)
    assert check_topics(cluster) == []


def test_topics_made_while_a_broker_was_away_are_warned_of(deployment):
    cluster = deployment.cluster
    cluster.create_topics(1)
    cluster.broker_ids = [1, 2, 3]
    (warning,) = check_topics(cluster)
    assert "replication factor is 1 and min.insync.replicas is 1" in warning


@pytest.mark.parametrize(
    "name",
    ["acks", "topic.request.required.acks", "enable.idempotence", "isolation.level", "transactional.id", "group.id"],
)
def test_a_setting_that_would_break_exactly_once_is_refused_by_name(name):
    with pytest.raises(FdrstreamError, match=f"setting {name} is refused"):
        Connection(client_settings={name: "0"})


def test_a_wrong_setting_is_named_and_its_value_is_not():
    for setting, phrase in (
        ("sasl.password=hunter2", "--sasl-password-file"),
        ("compression.type=hunter2", "compression.type has a value"),
        ("no.such.setting=hunter2", "no.such.setting is not one of"),
        ("hunter2", "NAME=VALUE"),
        ("error_cb=hunter2", "NAME=VALUE"),
    ):
        result = fdrstream("audit", "--brokers", f"127.0.0.1:{free_port()}", "--client-setting", setting)
        assert_one_clear_line(result, phrase)
        assert "hunter2" not in result.stderr


def test_settings_from_a_file_a_variable_and_an_argument(tmp_path, monkeypatch):
    (tmp_path / "client.properties").write_text("\ufeff# Ours\r\nclient.id = file\r\n\r\nclient.rack=a\r\nlinger.ms=1")
    monkeypatch.setenv("FDRSTREAM_CLIENT_SETTINGS_FILE", str(tmp_path / "client.properties"))
    monkeypatch.setenv("FDRSTREAM_CLIENT_SETTINGS", "debug=broker,topic, client.rack=b,linger.ms=2")
    connection = Connection.from_environment(client_settings={"linger.ms": "3"})
    due = {"client.id": "file", "debug": "broker,topic", "client.rack": "b", "linger.ms": "3"}
    assert due.items() <= connection.librdkafka({"linger.ms": 100}).items()
    assert {"client_id": "file", "client_rack": "b"}.items() <= for_aiokafka(connection.client_settings).items()


def test_by_default_both_libraries_leave_a_connection_before_azure_drops_it():
    settings = Connection().librdkafka()
    assert settings["socket.keepalive.enable"] == "true"
    assert 0 < int(settings["connections.max.idle.ms"]) < 240_000
    assert 0 < for_aiokafka({})["connections_max_idle_ms"] < 240_000


@pytest.mark.long
@pytest.mark.broker
def test_a_load_balancer_that_drops_idle_connections(tmp_path):
    """In seconds, where the defaults and Azure have minutes."""
    inside, settings, ports = behind_a_proxy()
    with (
        Broker(tmp_path / "broker", inside, settings) as broker,
        SilentProxy(*ports, idle_seconds=10) as proxy,
        Deployment(broker.address, tmp_path, partitions=1) as deployment,
    ):
        flags = ("--brokers", proxy.address, "--client-setting", "connections.max.idle.ms=3000")
        worker = deployment.worker(*flags)
        with Client(deployment.connection, timeout=90) as client:
            client.start("s", "a")
            time.sleep(12)
            assert client.start("s", "b").index == 2
        assert proxy.swallowed == 0 and "ended with status" not in worker.log
