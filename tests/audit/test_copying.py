"""The move to more partitions gives the same records, or fails and says why."""

import json
import random

import pytest

from processor.cluster.sending import new_producer
from processor.wire.partitioner import partition_for
from tests.support.corrections import correct
from tests.support.deployment import Deployment, assert_one_clear_line, by_stream
from tests.support.engine import abandon, as_bytes, finish, notices, play, serial, start
from tests.support.http import gateway
from tests.support.plans import ONE_GOAL, rate
from tests.support.scripts import AWKWARD, awkward_events, busy_script, weave

HOME = partition_for("s", 4)
LARGEST = random.Random(0).randbytes(1_048_000)  # Just within a broker's default.


@pytest.fixture
def target(deployment):
    with Deployment(deployment.connection.brokers, deployment.folder, partitions=7) as target:
        yield target
    target.delete_topics()


def copy(source, target, *flags):
    return source.command("copy", "--to-namespace", target.connection.namespace, "--partitions", 7, *flags)


def process(deployment, script, *flags):
    worker = deployment.worker(*flags)
    deployment.send(script)
    deployment.settle()
    worker.interrupt()


def codes(deployment):
    return sorted((each.stream or "", each.code, each.input_size) for each in notices(deployment.records()))


def test_refusals_large_inputs_and_an_event_that_was_not_yet_forwarded(deployment, target):
    script = weave([*map(awkward_events, AWKWARD), busy_script(240), [start("a"), LARGEST]])
    deployment.cluster.create_topics(4)
    producer = new_producer(deployment.connection, {"compression.type": "zstd", "message.max.bytes": 10**8})
    producer.produce(deployment.topics.events, bytes(3_000_000), None, 2)
    assert producer.flush(30) == 0
    process(deployment, script, "--output-format", "json")
    deployment.write(deployment.topics.events, (HOME + 1) % 4, as_bytes(finish("a", 1e-9)))
    due = by_stream(play([*script, finish("a", 1e-9)]))
    for _ in range(2):
        result = copy(deployment, target)
        assert result.returncode == 0 and "gave 1 new record" in result.stdout, result.stderr
        assert (by_stream(target.records()), codes(target)) == (due, codes(deployment))
    assert target.messages(target.topics.levels)[0].value().startswith(b"{")
    for flags in ((), ("--stream", "s")):
        last = deployment.command("tail", "events", "--no-follow", *flags).stdout.splitlines()[-1]
        assert '"p_value":1e-09' in last


def test_an_export_with_the_largest_input_can_be_published(deployment, target):
    process(deployment, [LARGEST, start("a")])
    target.worker()
    log = deployment.command("tail", "events", "--no-follow").stdout
    assert target.command("publish", "-", input=log).returncode == 0
    target.settle()
    assert codes(target) == [("", "too-large", len(LARGEST))]
    too_large = '{"type": "experiment-started"}\n' + "x" * 2_000_000
    assert_one_clear_line(target.command("publish", "-", input=too_large), "event 2 ", "max.message.bytes")


def test_an_interrupted_copy_goes_on(deployment, target):
    process(deployment, serial([1e-9, 0.5]))
    target.send(serial([1e-9]))
    assert copy(deployment, target).returncode == 0
    assert (by_stream(target.records()), codes(target)) == (by_stream(deployment.records()), [])


def test_a_target_that_is_in_use_is_left_alone(deployment, target):
    process(deployment, serial([1e-9]))
    target.send([start("foreign")])
    assert_one_clear_line(copy(deployment, target), "not from this source")
    assert len(target.messages(target.topics.events)) == 1
    assert_one_clear_line(copy(deployment, deployment), "must differ")


def test_a_copy_whose_records_differ_fails(deployment, target):
    script = [start("a"), start("b")]
    process(deployment, script)
    target.send(reversed(script))
    result = copy(deployment, target)
    assert result.returncode == 2 and "records differ for the stream 's'" in result.stderr


def test_a_source_that_fails_its_audit_is_not_copied(deployment, target):
    process(deployment, serial([0.5]))
    (decision,) = deployment.messages(deployment.topics.decisions)
    deployment.write(deployment.topics.decisions, HOME, decision.value(), b"s")
    assert_one_clear_line(copy(deployment, target), "forged or doubled", "--accept-stray")
    assert not target.cluster.partition_counts()


ADDRESS, NAME = "ann@example.com", "Zoë Müller"


def stored_anywhere(deployment):
    messages = deployment.messages(*deployment.topics.all)
    parts = (part for each in messages for part in (each.key(), each.value(), *dict(each.headers() or ()).values()))
    return b"\n".join(filter(None, parts)).lower()


def test_a_redacted_text_is_in_no_topic_and_in_no_gateways_folder(deployment, target, tmp_path):
    script = [
        start("a", labels={"owner": f"<{ADDRESS.upper()}>", NAME: "x", "team": "pay"}, actor=ADDRESS),
        start("a", labels={"owner": NAME}),
        finish("a", 1e-9, note=ADDRESS),
        correct("a", reason=f"{NAME} counted twice", actor=NAME),
        start("b", **ONE_GOAL),
        finish("b", results=[rate(ADDRESS, 5)]),
        abandon("b", reason=f"ask {ADDRESS}"),
        correct(ADDRESS),
        start("c", time=ADDRESS),
        start(NAME, time="x" * 30 + NAME),
        f"hello {ADDRESS} and {NAME}".encode(),
        json.dumps({"type": ADDRESS}).encode("utf-16"),
    ]
    process(deployment, weave([script, *map(awkward_events, AWKWARD), busy_script(60)]))
    traces = [b"ann@example", b"a\0n\0n\0@\0", "zoë m".encode(), b"zo\\u00eb"]
    assert all(each in stored_anywhere(deployment) for each in traces)
    (tmp_path / "texts").write_text(f"{ADDRESS}\n\n{NAME}\nnobody@example.com\n")
    for _ in range(2):
        result = copy(deployment, target, "--redact", tmp_path / "texts")
        assert result.returncode == 0 and "no input has the text in these lines: 4" in result.stderr, result.stderr
    api = gateway(target, "--data", tmp_path / "model")
    redacted = api.get("/v1/streams/s/experiments/a").ok()
    assert redacted["labels"] == {"owner": "<[redacted 1]>", "[redacted 3]": "x", "team": "pay"}
    assert (redacted["started_by"], redacted["reason"]) == ("[redacted 1]", "[redacted 3] counted twice")
    api.running.interrupt()
    folder = b"".join(each.read_bytes() for each in (tmp_path / "model").iterdir()).lower()
    assert b"[redacted 3]" in folder
    assert [each for each in traces if each in stored_anywhere(target) or each in folder] == []

    def verdicts(site):
        streams = by_stream(site.records()).items()
        return {name: [(each.level, getattr(each, "outcome", None)) for each in own] for name, own in streams}

    assert verdicts(target) == verdicts(deployment)


@pytest.mark.parametrize(
    ("text", "phrase"), [(ADDRESS, "is in the experiment_id"), ("", "from 1 to"), ("at", "too short")]
)
def test_a_text_that_cannot_be_redacted_stops_the_copy_before_it_begins(deployment, target, tmp_path, text, phrase):
    process(deployment, [start(f"test of {ADDRESS}")])
    (tmp_path / "texts").write_text(text)
    assert_one_clear_line(copy(deployment, target, "--redact", tmp_path / "texts"), phrase)
    assert not target.cluster.partition_counts()
