import pytest

from tests.support.deployment import Deployment
from tests.support.http import gateway


@pytest.fixture(scope="module")
def site(kafka, tmp_path_factory):
    """A worker for a module's tests. Each of them uses streams of its own."""
    with Deployment(kafka, tmp_path_factory.mktemp("site")) as deployment:
        worker = deployment.worker()
        deployment.caller = gateway(deployment)
        worker.wait_until_ready()
        yield deployment


@pytest.fixture
def api(site):
    return site.caller
