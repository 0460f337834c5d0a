import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.skips"]

from processor.embedded.kafka_process import Broker  # noqa: E402
from tests.support.quick_java import archiving_classes, start_brokers_quickly  # noqa: E402

start_brokers_quickly()  # Before the environment of the tests' commands is copied.

from tests.support.deployment import Deployment  # noqa: E402
from tests.support.effort import draws  # noqa: E402
from tests.support.pages import chromium, start_afresh  # noqa: E402
from tests.support.releases import COMMITS, FIRST_RELEASE, Release  # noqa: E402
from tests.support.webhooks import Receiver  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=draws(60), database=None)
settings.load_profile("seeded")

BROKER_SETTINGS = {
    "log.cleaner.backoff.ms": "500",
    "group.min.session.timeout.ms": "2000",
    "metadata.max.idle.interval.ms": "0",
    # Thousands of small partitions come and go.
    "log.cleaner.dedupe.buffer.size": str(2 * 2**20),
    "log.index.size.max.bytes": str(2**17),
}
SHARED_BROKER = pytest.StashKey[str]()


@contextmanager
def real_kafka():
    """A broker's address: the embedded broker's, unless FDRSTREAM_TEST_KAFKA asks for a container."""
    if os.environ.get("FDRSTREAM_TEST_KAFKA") == "docker":
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.9.0").with_kraft()
        for name, value in (BROKER_SETTINGS | {"auto.create.topics.enable": "false"}).items():
            container.with_env("KAFKA_" + name.upper().replace(".", "_"), value)
        with container:
            yield container.get_bootstrap_server()
    else:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            with archiving_classes(folder):
                broker = stack.enter_context(Broker(Path(folder), settings=BROKER_SETTINGS))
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
        if "browser" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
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


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="session")
def upworthy():
    path = os.environ.get("FDRSTREAM_TEST_UPWORTHY")
    if not path:
        pytest.skip("set FDRSTREAM_TEST_UPWORTHY to the path of the history that docs/simulation.md describes")
    return Path(path)


@pytest.fixture(scope="session")
def release_of(tmp_path_factory):
    @cache
    def unpacked(version):
        try:
            return Release(version, tmp_path_factory.mktemp("release"))
        except (subprocess.CalledProcessError, FileNotFoundError):
            pytest.skip("install git, and get the clone's history with `git fetch --unshallow`")

    return unpacked


@pytest.fixture
def first_release(release_of):
    return release_of(FIRST_RELEASE)


@pytest.fixture(params=COMMITS)
def release(request, release_of):
    return release_of(request.param)


@pytest.fixture(scope="session")
def shared_browser():
    if not shutil.which("chromedriver"):
        pytest.skip("install Chromium and its driver, as with `apt-get install chromium chromium-driver`")
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(shared_browser):
    yield shared_browser
    start_afresh(shared_browser)
