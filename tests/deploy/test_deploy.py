"""The deployment files say things that the product understands. `make check-deploy` checks their syntax."""

import re
from dataclasses import fields

import yaml

from processor.cli import fdrstream
from processor.cluster.connection import Connection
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
