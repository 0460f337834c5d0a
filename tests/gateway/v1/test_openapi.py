"""Schemathesis drives every route from the OpenAPI document."""

import subprocess
import sys

import pytest

from processor.gateway.v1.operations import OPERATIONS
from tests.support.effort import draws
from tests.support.plans import WITH_LOOKS

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# A poll would otherwise wait for up to a minute. A look needs an experiment that takes looks,
# and a correction one that has ended.
SETTINGS = """
[[operations]]
include-operation-id = "list_decisions"
parameters = { wait = 0 }

[[operations]]
include-operation-id = "look"
parameters = { "path.stream" = "watched", "path.id" = "a" }

[[operations]]
include-operation-id = "correct"
parameters = { "path.stream" = "watched", "path.id" = "ended" }
"""


def successes(api):
    served = api.running.metric
    return {each.name: served("fdrstream_gateway_requests_total", route=each.name, status="200") for each in OPERATIONS}


@pytest.mark.long
def test_no_request_gets_a_server_error_or_an_answer_outside_its_schema(api, tmp_path):
    api.start("watched", "a", **WITH_LOOKS).ok()
    api.start("watched", "ended").ok()
    api.post("finish", "watched", "ended", p_value=0.5).ok()
    before = successes(api)
    (tmp_path / "schemathesis.toml").write_text(SETTINGS)
    flags = ["--checks", CHECKS, "--seed", "1", "--max-examples", str(draws(40)), "--generation-database", "none"]
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}/v1/openapi.json", *flags]
    result = subprocess.run(
        [*command, "--phases", "examples,coverage,fuzzing"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-9000:] + result.stderr
    # Or that operation's answer was never checked against its schema.
    assert [name for name, count in successes(api).items() if count == before[name]] == []
    assert "Traceback" not in api.running.log
