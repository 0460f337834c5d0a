"""The gateway behind a real nginx: with its defaults, and with the configuration in deploy/."""

import http.client
import re
import ssl
from contextlib import contextmanager
from urllib.parse import urljoin

import pytest

from processor.embedded.kafka_process import free_port
from tests.support.certificates import issue
from tests.support.engine import ROOT, play, serial
from tests.support.http import Caller, gateway, path_of, publish_records
from tests.support.nginx import nginx
from tests.support.services import Service

TOKEN = "a-token-for-the-tests"
SECRET = "known-to-the-proxy-alone"
PREFIX = "/fdrstream"


@contextmanager
def by_default(folder, api, more=""):
    port = free_port()
    with nginx(folder, port, f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {api.url}; {more} }} }}"):
        yield Caller(port)


class ThroughTls(Caller):
    def __init__(self, port, authority, token=None):
        super().__init__(port, token)
        self._context = ssl.create_default_context(cafile=authority)

    def open_connection(self):
        return http.client.HTTPSConnection("127.0.0.1", self.port, timeout=70, context=self._context)

    def call(self, method, path, body=None, headers=None):
        return super().call(method, PREFIX + path, body, headers)


@contextmanager
def as_shipped(folder, *gateway_ports, sign_on=None):
    port = free_port()
    issue(folder, "fdrstream", issuer=issue(folder, "ca"))
    site = (ROOT / "deploy/nginx/fdrstream.conf").read_text()
    for shipped, ours in {
        "server 127.0.0.1:8050;": " ".join(f"server 127.0.0.1:{each};" for each in gateway_ports),
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/nginx/tls": str(folder),
        "/var/log/nginx": str(folder),
    }.items():
        assert shipped in site
        site = site.replace(shipped, ours)
    if sign_on:
        shipped = (ROOT / "deploy/nginx/sign-on.inc").read_text()
        (folder / "sign-on.inc").write_text(
            shipped.replace("http://127.0.0.1:4180", sign_on.url).replace("THE-SECRET", SECRET)
        )
        site = site.replace("# include /etc/nginx/fdrstream/sign-on.inc;", f"include {folder}/sign-on.inc;")
        site = site.replace("http://127.0.0.1:4180", sign_on.url)
    with nginx(folder, port, site):
        yield lambda token=None: ThroughTls(port, folder / "ca.crt", token)


@pytest.mark.parametrize("command", ["gateway", "dashboard"])
def test_with_no_tokens_nothing_is_served_through_a_proxy_unless_a_flag_allows_it(deployment, tmp_path, command):
    deployment.cluster.create_topics(deployment.partitions)
    api = gateway(deployment, command=command)
    for more in ("", "proxy_http_version 1.1; proxy_set_header X-Forwarded-For $remote_addr;"):
        with by_default(tmp_path, api, more) as outside:
            outside.start("s", "a").assert_problem(403, "forbidden", "through a proxy", "--allow-forwarded")
            assert [outside.get(path).status for path in ("/", "/v1/decisions", "/api/streams", "/metrics")] == [
                403
            ] * 4
    assert api.get("/v1/decisions").status == 200 and deployment.messages(deployment.topics.events) == []
    with by_default(tmp_path, gateway(deployment, "--allow-forwarded", command=command)) as outside:
        assert outside.get("/v1/decisions").status == 200


@pytest.mark.long
def test_the_longest_poll_ends_before_nginx_gives_up(deployment, tmp_path):
    deployment.cluster.create_topics(deployment.partitions)
    (tmp_path / "tokens").write_text(f"{TOKEN} read *")
    api = gateway(deployment, "--tokens-file", tmp_path / "tokens")
    # Two seconds under its default, so that a tie cannot pass by luck.
    with by_default(tmp_path, api, "proxy_read_timeout 58s;") as outside:
        assert outside.with_token(TOKEN).get("/v1/decisions", wait=60).ok()["items"] == []


def test_the_shipped_configuration(deployment, tmp_path):
    deployment.worker()
    (tmp_path / "tokens").write_text(f"{TOKEN} write *")
    api = gateway(deployment, "--tokens-file", tmp_path / "tokens", "--timeout", 60)
    with as_shipped(tmp_path, free_port(), api.port) as caller:  # The first gateway is down.
        outside = caller(TOKEN)
        caller().start("s", "a").assert_problem(401, "unauthorized")
        stream, name = "web/checkout", "a//b/finish? %2F é"
        assert outside.start(stream, name).ok()["experiment_id"] == name
        assert outside.post("finish", stream, name, p_value=1e-9).ok()["outcome"] == "discovery"
        assert [each["stream"] for each in outside.all_of("/v1/decisions")] == [stream]

        (server,) = outside.get("/v1/openapi.json").ok()["servers"]
        assert urljoin(f"https://host{PREFIX}/v1/openapi.json", server["url"]) == f"https://host{PREFIX}/"
        for path in (path_of(stream, name), "/v1/decisions", "/v1/experiments?format=csv", "/"):
            assert outside.call("HEAD", path)[::2] == (200, "")

        signed_in = caller().get("/", token=TOKEN)
        cookie = signed_in.headers["Set-Cookie"]
        assert (signed_in.status, signed_in.headers["Location"]) == (303, "./")
        assert "Secure" in cookie and "Path" not in cookie and TOKEN not in cookie
        page = caller().call("GET", "/", headers={"Cookie": cookie.partition(";")[0]})
        links = set(re.findall(r'(?:href|src)="([^"#]+)"', page.text))
        assert len(links) > 5 and all(outside.get(urljoin("/", link)).status == 200 for link in links)
        assert not any(link.startswith("/") for link in links)
    assert TOKEN not in (tmp_path / "fdrstream.log").read_text()


def test_the_shipped_configuration_does_not_open_a_gateway_without_tokens(deployment, tmp_path):
    publish_records(deployment, play(serial([0.5])))
    with as_shipped(tmp_path, gateway(deployment).port) as caller:
        caller().get("/v1/decisions").assert_problem(403, "forbidden", "through a proxy")


class SignOnService(Service):
    """Answers nginx as oauth2-proxy's /oauth2/auth does, for a cookie such as `person=ann:pay,all`."""

    def answer(self, request):
        if found := re.fullmatch(r"person=(.+):(.*)", request.headers.get("Cookie", "")):
            return 202, "", ("X-Auth-Request-Email", found[1]), ("X-Auth-Request-Groups", found[2])
        return 401, ""


def test_a_persons_groups_limit_every_route_and_only_the_proxy_can_name_them(deployment, tmp_path):
    deployment.worker()
    deployment.send([*serial([1e-9], "pay"), *serial([1e-9], "secret-stream")])
    (tmp_path / "tokens").write_text(f"group:pay write pay*\ngroup:everything-there-is admin *\n{TOKEN} read *")
    (tmp_path / "secret").write_text(SECRET + "\n")
    headers = ("--user-header", "X-Forwarded-User", "--groups-header", "X-Forwarded-Groups")
    files = ("--tokens-file", tmp_path / "tokens", "--proxy-secret-file", tmp_path / "secret")
    deployment.settle()
    api = gateway(deployment, *headers, *files, "--timeout", 60)
    claimed = {"X-Forwarded-User": "boss", "X-Forwarded-Groups": "everything-there-is"}
    for more in ({}, {"X-Fdrstream-Proxy-Secret": SECRET[:-1]}, {"Authorization": "Bearer group:everything-there-is"}):
        api.call("GET", "/v1/streams", headers=claimed | more).assert_problem(401, "unauthorized")
    with SignOnService() as service, as_shipped(tmp_path, api.port, sign_on=service) as caller:

        def as_ann(method, path, body=None, groups="other,pay"):
            return caller().call(method, path, body, claimed | {"Cookie": f"person=ann@example.com:{groups}"})

        assert caller().call("GET", "/v1/streams", headers=claimed).status == 401
        assert len(caller(TOKEN).get("/v1/streams").ok()["items"]) == 2  # A program needs no sign-on.
        assert caller(TOKEN[:-1]).call("GET", "/v1/streams", headers=claimed).status == 401
        for groups in ("other", ""):
            as_ann("GET", "/v1/streams", groups=groups).assert_problem(403, "forbidden", "no group of")
        for route, methods in as_ann("GET", "/v1/openapi.json").ok()["paths"].items():
            for method in map(str.upper, methods):
                body = None if method == "GET" else {"stream": "secret-stream", "effect": 0.1, "baseline_rate": 0.1}
                reply = as_ann(method, route.format(stream="secret-stream", id=1), body)
                is_about_it = "{stream}" in route or body
                assert reply.status == 403 if is_about_it else reply.status == 200 and "secret-stream" not in reply.text
        for page in ("", "experiments", "attention", "notices", "planner", "api/streams", "api/experiments"):
            reply = as_ann("GET", f"/{page}")
            assert reply.status == 200 and "secret-stream" not in reply.text
        for page in ("stream", "experiment", "experiments", "attention", "notices", "planner", "metrics"):
            assert as_ann("GET", f"/{page}?stream=secret-stream&id=1").status == 403
        assert as_ann("PUT", path_of("pay", "new"), {}).ok()["started_by"] == "ann@example.com"
        # Her browser sends its cookie with any site's form.
        as_ann("POST", path_of("pay", "new", "abandon")).assert_problem(415, "unsupported-media-type")
        assert "ann@example.com" in as_ann("GET", "/").text and "Sign out" not in as_ann("GET", "/").text
