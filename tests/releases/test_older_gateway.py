"""No decision is missing from the feed, although a gateway was older than its workers."""

from processor.embedded.kafka_process import free_port
from processor.wire.record_codec import avro_encoder
from tests.support.deployment import eventually
from tests.support.engine import decisions, play, serial
from tests.support.http import Caller, gateway, publish_records
from tests.support.stopping import watched


def names(items):
    return [(each["stream"], each["experiment_id"]) for each in items]


def test_what_the_last_release_skipped_reaches_its_folder_and_its_readers(deployment, release_of, tmp_path):
    deployment.partitions = 1
    newer = [event for name in "ab" for event in watched((20_000, 2000, 2400), name=name, stream="new")]
    records = play([*serial([0.5], "old"), *newer, *serial([0.5], "other")])
    publish_records(deployment, records)
    old = Caller(free_port())
    command = [*release_of("0.2").command, "gateway", "--port", old.port, "--data", tmp_path / "data"]
    running = deployment.spawn(command, old.port).wait_until_ready()
    page = old.get("/v1/decisions").ok()
    assert names(page["items"]) == [("old", "1"), ("other", "1")]
    running.interrupt()

    publish_records(deployment, play(serial([0.5], "later")))
    api = gateway(deployment, "--data", tmp_path / "data")
    due = [*((each.stream, each.experiment_id) for each in decisions(records)), ("later", "1")]
    assert names(api.all_of("/v1/decisions", limit=1)) == due
    rest = []
    while (page := api.get("/v1/decisions", cursor=page["next_cursor"], limit=1).ok())["items"]:
        rest += page["items"]
    assert names(rest) == [("new", "a"), ("new", "b"), ("later", "1")]
    assert api.get("/v1/decisions", cursor=page["next_cursor"]).ok()["items"] == []


def test_the_feed_waits_at_a_record_of_a_later_release(deployment, tmp_path):
    deployment.partitions = 1
    first, second, third = map(avro_encoder(), decisions(play(serial([0.5] * 3))))
    publish_records(deployment, play(serial([0.5], "other")))
    in_a_later_schema = second[:2] + bytes(8) + second[10:]
    values = (first, b"a stray", in_a_later_schema, third)
    deployment.restore(deployment.topics.decisions, [(0, b"s", value) for value in values])
    api = gateway(deployment, "--data", tmp_path / "data", wait=False)
    eventually(lambda: "upgrade the gateway" in api.running.probe("/readyz")[1])
    page = eventually(lambda: (reply := api.get("/v1/decisions")).status == 200 and reply.json)
    assert names(page["items"]) == [("other", "1"), ("s", "1")]
    api.get("/v1/decisions", cursor=page["next_cursor"]).assert_problem(503, "unavailable", "cannot read")
    assert names(api.all_of("/v1/decisions", stream="other")) == [("other", "1")]

    assert "FDRSTREAM_ACCEPTED_STRAYS=decisions:0:3" in api.running.log
    api.running.interrupt()
    deployment.environment["FDRSTREAM_ACCEPTED_STRAYS"] = "decisions:0:3"
    api = gateway(deployment, "--data", tmp_path / "data")
    assert names(api.get("/v1/decisions", cursor=page["next_cursor"]).ok()["items"]) == [("s", "3")]
