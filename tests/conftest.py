import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")

from processor.embedded.broker import Broker  # noqa: E402
from tests.support.deployment import Deployment  # noqa: E402
from tests.support.effort import draws  # noqa: E402
from tests.support.pages import chromium  # noqa: E402
from tests.support.releases import FIRST_RELEASE, Release  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=draws(60), database=None)
settings.load_profile("seeded")

BROKER_SETTINGS = {"log.cleaner.backoff.ms": "500", "group.min.session.timeout.ms": "2000"}
SHARED_BROKER = pytest.StashKey[str]()


def docker_answers():
    import docker

    try:
        return docker.from_env(timeout=3).ping()
    except Exception:
        return False


@contextmanager
def real_kafka():
    """A broker's address: a container where a Docker engine answers, and otherwise the embedded broker."""
    if docker_answers():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.9.0").with_kraft()
        for name, value in (BROKER_SETTINGS | {"auto.create.topics.enable": "false"}).items():
            container.with_env("KAFKA_" + name.upper().replace(".", "_"), value)
        with container:
            yield container.get_bootstrap_server()
    else:
        with tempfile.TemporaryDirectory() as folder, Broker(Path(folder), settings=BROKER_SETTINGS) as broker:
            yield broker.address


def pytest_addoption(parser):
    parser.addoption("--share-broker", action="store_true", help="with -n: one broker for all test processes")


def pytest_configure_node(node):
    """Runs in xdist's controller, which outlives every test process."""
    config = node.config
    if config.getoption("--share-broker"):
        if SHARED_BROKER not in config.stash:
            stack = ExitStack()
            config.add_cleanup(stack.close)
            config.stash[SHARED_BROKER] = stack.enter_context(real_kafka())
        node.workerinput["kafka"] = config.stash[SHARED_BROKER]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "kafka" in item.fixturenames:
            item.add_marker(pytest.mark.broker)
    # The longest first, so that no process is left alone with one at the end.
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


@pytest.fixture(scope="session")
def kafka(request):
    if address := getattr(request.config, "workerinput", {}).get("kafka"):
        yield address
    else:
        with real_kafka() as address:
            yield address


@pytest.fixture
def deployment(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as deployment:
        yield deployment
    deployment.delete_topics()  # Or each later request for the list of topics would be slower.


@pytest.fixture(scope="session")
def upworthy():
    path = os.environ.get("FDRSTREAM_TEST_UPWORTHY")
    if not path:
        pytest.skip("FDRSTREAM_TEST_UPWORTHY does not name the Upworthy history")
    return Path(path)


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    try:
        return Release(FIRST_RELEASE, tmp_path_factory.mktemp("release"))
    except (subprocess.CalledProcessError, FileNotFoundError):
        pytest.skip(f"needs git, and a clone that has the commit {FIRST_RELEASE}")


@pytest.fixture
def browser():
    if not shutil.which("chromedriver"):
        pytest.skip("needs Chromium and chromedriver")
    with chromium() as browser:
        yield browser
