#!/bin/sh
# `make check-deploy`. Needs promtool on the PATH, and no container engine.
set -eu
hadolint deploy/Dockerfile
check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml
kubernetes-validate --strict deploy/kubernetes/*.yaml
promtool check rules deploy/monitoring/alerts.yml
promtool test rules deploy/monitoring/alerts-test.yml
# The Grafana panels' queries, as recording rules, so that promtool parses them.
rules=$(mktemp)
trap 'rm -f "$rules"' EXIT
python - > "$rules" <<'PYTHON'
import json
panels = json.load(open("deploy/monitoring/grafana.json"))["panels"]
queries = [target["expr"] for panel in panels for target in panel["targets"]]
print(json.dumps({"groups": [{"name": "grafana", "rules": [{"record": f"query{n}", "expr": q} for n, q in enumerate(queries)]}]}))
PYTHON
promtool check rules "$rules"
