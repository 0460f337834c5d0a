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

TOKEN = "a-token-for-the-tests"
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
def as_shipped(folder, *gateway_ports):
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
        assert "Secure" in cookie and f"Path={PREFIX}/" in cookie
        page = caller().call("GET", "/", headers={"Cookie": cookie.partition(";")[0]})
        links = set(re.findall(r'(?:href|src)="([^"#]+)"', page.text))
        assert len(links) > 5 and all(outside.get(urljoin("/", link)).status == 200 for link in links)
        assert not any(link.startswith("/") for link in links)
    assert TOKEN not in (tmp_path / "fdrstream.log").read_text()


def test_the_shipped_configuration_does_not_open_a_gateway_without_tokens(deployment, tmp_path):
    publish_records(deployment, play(serial([0.5])))
    with as_shipped(tmp_path, gateway(deployment).port) as caller:
        caller().get("/v1/decisions").assert_problem(403, "forbidden", "through a proxy")
