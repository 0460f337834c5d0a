"""Only the import that fills a new namespace gets a superseded formula, and each such decision is named."""

import json

import pytest

from processor.wire.partitioner import partition_for
from tests.support.deployment import Deployment, by_stream
from tests.support.engine import as_bytes, decisions, levels, notices, play, serial, start
from tests.support.http import gateway
from tests.support.plans import rate_look

OLD = ("fdrstream-revision", b"1")
ELSEWHERE = next(name for name in "abcdefgh" if partition_for(name, 4) != partition_for("s", 4))
# Both arms convert at 1%. The small one has had no conversion yet, which the first formula takes for certainty.
SAME_ARMS = [start("aa", sequential={"effect_scale": 0.01}), rate_look("aa", (200, 20_000), (0, 200))]


def export_of(script):
    return "".join(json.dumps(event | {"answered_by_revision": 1}) + "\n" for event in script)


def send_as_old(deployment, event, *headers):
    partition = partition_for(event["stream"], 4)
    deployment.write(deployment.topics.events, partition, as_bytes(event), headers=[OLD, *headers])


def test_the_example_is_a_discovery_under_the_first_formula_alone():
    assert [len(decisions(play(SAME_ARMS, revision=revision))) for revision in (1, 2, 3)] == [1, 0, 0]


@pytest.mark.parametrize("stream", ["s", ELSEWHERE], ids=["in a used partition", "in an empty partition"])
def test_no_producer_can_choose_an_earlier_revision_in_a_namespace_that_is_in_use(deployment, stream):
    deployment.worker()
    deployment.send(serial([0.5]))
    deployment.settle()
    for headers in ((), [("fdrstream-import", b"my own")]):
        send_as_old(deployment, SAME_ARMS[0] | {"stream": stream}, *headers)
    deployment.send([SAME_ARMS[1] | {"stream": stream}])
    sent = deployment.command("publish", "-", "--strict", input=export_of(SAME_ARMS))
    assert sent.returncode == 1 and "only an import into a new namespace" in sent.stderr
    deployment.settle()
    records = deployment.records()
    assert by_stream(records) == by_stream(play(serial([0.5])))
    assert sum("asks for an earlier revision" in each.message for each in notices(records)) == 4
    assert deployment.command("audit").returncode == 0
    with Deployment(deployment.connection.brokers, deployment.folder, partitions=3) as copied:
        result = deployment.command("copy", "--to-namespace", copied.connection.namespace, "--partitions", 3)
        assert result.returncode == 0 and by_stream(copied.records()) == by_stream(records), result.stderr
    copied.delete_topics()


def test_an_export_does_not_let_in_what_the_workers_have_yet_to_refuse(deployment):
    worker = deployment.worker()
    deployment.send(serial([0.5]))
    deployment.settle()
    worker.interrupt()
    send_as_old(deployment, SAME_ARMS[0])
    deployment.send(SAME_ARMS[1:])
    export = deployment.command("tail", "events", "--no-follow").stdout
    assert '"discovery"' not in deployment.command("run", "-", "--format", "jsonl", input=export).stdout


def test_an_import_keeps_its_formulas_which_the_audit_and_the_page_name(deployment):
    worker = deployment.worker()
    script = [*SAME_ARMS, *serial([1e-9], ELSEWHERE)]
    for _ in range(2):  # Sending it again is safe, and so is a new worker.
        assert deployment.command("publish", "-", "--strict", input=export_of(script)).returncode == 0
        worker.interrupt()
        worker = deployment.worker()
    send_as_old(deployment, start("after the import"))
    deployment.settle()
    assert by_stream(deployment.records()) == by_stream(play(script, revision=1))
    assert {each.revision for each in levels(deployment.records())} == {1}

    audit = deployment.command("audit")
    (named,) = (line for line in audit.stdout.splitlines() if "comes from a superseded formula" in line)
    assert (
        audit.returncode == 0 and named.startswith("stream s, experiment aa: its discovery") and "few events" in named
    )
    api = gateway(deployment)
    assert "A superseded formula made this decision" in api.get("/experiment", stream="s", id="aa").text
    assert "superseded" not in api.get("/experiment", stream=ELSEWHERE, id="1").text
