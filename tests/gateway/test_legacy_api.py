"""The dashboard, through the API under /api and in a real browser."""

import json

import pytest
from selenium.webdriver.common.by import By

from processor.embedded.kafka_process import free_port
from tests.support.deployment import COMMAND, Deployment, eventually, fetch
from tests.support.engine import abandon, configure, finish, play, serial, start
from tests.support.http import Caller, gateway, publish_records, wait_for_records

pytestmark = pytest.mark.xdist_group("dashboard")

HOSTILE = '<img src=x onerror="window.hacked=1"></script>'
SCRIPT = [
    *serial([1e-9, 0.03, 0.6], "checkout"),
    start("oldest", "checkout"),
    start(HOSTILE, "checkout", labels={HOSTILE: HOSTILE}),
    finish(HOSTILE, 7, "checkout"),
    start("a", "z" + HOSTILE),
    abandon("a", "z" + HOSTILE, reason=HOSTILE),
]
TOKEN = "a-token-of-enough-length"


def dashboard(deployment, *flags):
    port = free_port()
    running = deployment.spawn([*COMMAND, "dashboard", "--port", port, *flags], port)
    eventually(lambda: fetch(running.url + "/healthz")[0], what=lambda: running.log)
    return running.url


@pytest.fixture(scope="module")
def served(kafka, tmp_path_factory):
    with Deployment(kafka, tmp_path_factory.mktemp("dashboard")) as deployment:
        deployment.worker()
        deployment.send(SCRIPT)
        deployment.settle()
        deployment.url = dashboard(deployment)
        eventually(lambda: json.loads(fetch(deployment.url + "/api/status")[1])["records"] == len(SCRIPT))
        yield deployment


def test_the_api_is_paged_and_read_only(served):
    def get(path):
        return json.loads(fetch(f"{served.url}/api/{path}")[1])

    first = get("streams?limit=1")
    assert (first["next_offset"], first["items"][0]["tests"], first["items"][0]["discoveries"]) == (1, 5, 1)
    assert get("streams?limit=1&offset=1")["next_offset"] is None
    assert [each["experiment_id"] for each in get("experiments?stream=checkout&status=running")["items"]] == [
        "oldest",
        HOSTILE,
    ]
    assert "significant at 5%, but missed" in get("experiments?q=2")["items"][0]["explanation"]
    assert get("experiments?q=%25")["items"] == []
    assert [each["code"] for each in get("notices")["items"]] == ["invalid"]
    paths = ("/api/streams?limit=501", "/api/streams?offset=-1", "/api/stream?stream=none", "/static/missing.js")
    assert [fetch(served.url + path)[0] for path in paths] == [400, 400, 404, 404]
    assert fetch(served.url + "/api/streams", Host="elsewhere.example")[0] == 403


def test_a_token(served, browser, tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    url = dashboard(served, "--token-file", tmp_path / "token")
    headers = ({}, {"Authorization": "Bearer wrong"}, {"Authorization": f"Bearer {TOKEN}"})
    assert [fetch(url + "/api/streams", **each)[0] for each in headers] == [401, 401, 200]
    browser.get(f"{url}/?token={TOKEN}")
    assert "checkout" in browser.find_element(By.ID, "streams").text
    assert TOKEN not in browser.current_url
    browser.get("about:blank")
    browser.get(f"{url}/#stream=checkout")  # As the first release linked to a stream.
    eventually(lambda: browser.current_url == f"{url}/stream?stream=checkout", 30)


def test_it_cannot_write(served):
    caller = Caller(int(served.url.rpartition(":")[2]))
    before = len(served.messages(served.topics.events))
    caller.start("checkout", "new").assert_problem(403, "forbidden", "fdrstream gateway")
    assert caller.get("/v1/streams/checkout").ok()["tests"] == 5
    assert "put" not in caller.get("/v1/openapi.json").ok()["paths"]["/v1/streams/{stream}"]
    assert len(served.messages(served.topics.events)) == before


def test_it_gives_the_first_releases_answers(deployment, first_release):
    late = [configure("online-bh", stream="late"), *serial([0.5, 1e-9], "late"), start("c", "late")]
    script = [*SCRIPT, *late, *serial([1e-9, 0.5] * 200, "long"), finish("early", 0.5, "checkout"), b"junk"]
    records = play(
        [each | {"time": n} if isinstance(each, dict) else each for n, each in enumerate(script)], partitions=4
    )
    publish_records(deployment, records)
    then = Caller(free_port())
    deployment.spawn([*first_release.command, "dashboard", "--port", then.port])
    now = gateway(deployment, command="dashboard")
    eventually(lambda: fetch(then.url + "/healthz")[0])
    paths = ["streams", "streams?q=OUT&limit=1", "stream?stream=long", "stream?stream=late", "notices?stream=checkout"]
    filters = ("", "stream=long&offset=398", "status=pending", "status=running", "status=no-discovery", "q=1", "q=OLDE")
    for caller in (then, now):
        wait_for_records(caller, len(records))
    for path in [*paths, *(f"experiments?{each}" for each in filters)]:
        old, new = (caller.get(f"/api/{path}").ok() for caller in (then, now))
        for each in (*old.get("items", ()), *new.get("items", ())):
            assert each.pop("explanation", "there is none")  # Its wording may change.
        assert without_later_fields(new, like=old) == old and old.get("items", True), path


def without_later_fields(new, like):
    if "items" in like:
        return new | {"items": [{name: each[name] for name in like["items"][0]} for each in new["items"]]}
    return new
