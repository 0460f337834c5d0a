"""The deployment files say things that the product understands. `make check-deploy` checks their syntax."""

import re
from dataclasses import fields

import yaml

from processor.cli import fdrstream
from processor.cluster.connection import Connection
from processor.gateway.backend import GatewayOptions
from processor.worker import metrics, web
from processor.worker.protocol import Report
from tests.support.deployment import metrics_named_in
from tests.support.engine import ROOT

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
MANIFESTS = [each for path in (ROOT / "deploy/kubernetes").iterdir() for each in yaml.safe_load_all(path.read_text())]


def test_commands_and_variables_exist():
    commands = [COMPOSE[name]["command"] for name in ("worker", "dashboard", "gateway")]
    commands += [
        each["spec"]["template"]["spec"]["containers"][0]["args"] for each in MANIFESTS if each["kind"] == "Deployment"
    ]
    for name, *arguments in commands:
        assert "0.0.0.0" in fdrstream.commands[name].make_context(name, arguments).params.values()
    known = {parameter.envvar for command in fdrstream.commands.values() for parameter in command.params}
    known |= {f"FDRSTREAM_{each.name.upper()}" for each in fields(Connection)} | {"FDRSTREAM_DASHBOARD_TOKEN"}
    known.add("SQLITE_TMPDIR")
    (settings,) = (each["data"] for each in MANIFESTS if each["kind"] == "ConfigMap")
    assert {*settings, *COMPOSE["dashboard"]["environment"], *COMPOSE["gateway"]["environment"]} <= known


def test_alerts_panels_and_docs_name_real_metrics():
    child = type(
        "ChildProcess",
        (),
        {"ready": True, "stalled": False, "restarts": 0, "report": Report(metrics=metrics.snapshot({}, {}, {}))},
    )
    served = set(re.findall(r"# TYPE (\w+)", web._answer("/metrics", [child])[1].decode()))

    watched = metrics_named_in("deploy/monitoring/alerts.yml") | metrics_named_in("deploy/monitoring/grafana.json")
    assert watched <= served | metrics_named_in("docs/gateway.md")  # The gateway's tests check that page.
    assert metrics_named_in("docs/operating.md") == served


def test_a_server_stays_in_service_while_kafka_is_away_and_leaves_in_order():
    pods = [each["spec"]["template"]["spec"] for each in MANIFESTS if each["kind"] == "Deployment"]
    servers = [pod for pod in pods if pod["containers"][0]["name"] != "worker"]
    assert len(servers) == 2
    for pod in servers:
        (container,) = pod["containers"]
        assert container["readinessProbe"]["httpGet"]["path"] == "/readyz/reads"
        _, seconds = container["lifecycle"]["preStop"]["exec"]["command"]
        assert pod["terminationGracePeriodSeconds"] > int(seconds) + 2 * (GatewayOptions.timeout + 1)


def test_compose_restarts_every_service_and_needs_no_variable_to_be_read():
    assert {service["restart"] for service in COMPOSE.values()} == {"unless-stopped"}
    assert not re.search(r"\$\{\w+:?\?", (ROOT / "docker-compose.yml").read_text())
