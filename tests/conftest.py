import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")

from processor.cluster.broker import Broker  # noqa: E402
from tests.support.site import Site  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def docker_answers():
    import docker

    try:
        return docker.from_env(timeout=3).ping()
    except Exception:
        return False


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """A real broker's address: a container where a Docker engine answers, and otherwise the embedded broker."""
    if docker_answers():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.9.0").with_kraft()
        container.with_env("KAFKA_LOG_CLEANER_BACKOFF_MS", "500").with_env("KAFKA_AUTO_CREATE_TOPICS_ENABLE", "false")
        with container:
            yield container.get_bootstrap_server()
    else:
        with Broker(tmp_path_factory.mktemp("kafka"), settings={"log.cleaner.backoff.ms": "500"}) as broker:
            yield broker.address


@pytest.fixture
def site(kafka, tmp_path):
    with Site(kafka, tmp_path) as site:
        yield site


@pytest.fixture(scope="session")
def upworthy():
    path = os.environ.get("FDRSTREAM_TEST_UPWORTHY")
    if not path:
        pytest.skip("FDRSTREAM_TEST_UPWORTHY does not name the Upworthy history")
    return Path(path)
