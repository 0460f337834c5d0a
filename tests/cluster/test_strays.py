"""One policy for every reader of the output."""

from dataclasses import replace

import pytest

from processor import Client, FdrstreamError
from processor.wire.record_codec import avro_encoder, may_be_a_record, to_json
from tests.support.deployment import eventually
from tests.support.engine import decisions, play, serial
from tests.support.growthbook import GrowthBook, connect, purchases
from tests.support.http import gateway
from tests.support.webhooks import notify

(DECISION,) = decisions(play(serial([0.5], "checkout")))
AVRO = avro_encoder()(DECISION)
STRAYS = [b"hello", b"", None, b"\0\0\0\0\7junk", b"\xc3\x01junk", b"{}", b'{"type": "decision"}', AVRO[:-3]]
LATER = {
    "a later schema": AVRO[:2] + bytes(8) + AVRO[10:],
    "a registry's framing": b"\0\0\0\0\7" + AVRO[10:],
    "later JSON": to_json(DECISION).replace(b'"revision":3', b'"revision":9').replace(b'"seq":2', b'"seq":"two"'),
}


def test_what_may_be_a_record_is_told_from_a_stray():
    assert not any(may_be_a_record(b"checkout", value) for value in STRAYS)
    assert all(may_be_a_record(b"checkout", value) for value in LATER.values())
    assert not any(may_be_a_record(key, value) for value in LATER.values() for key in (None, b""))


def test_every_reader_goes_on_past_a_stray_and_says_so(deployment, receiver, caplog):
    deployment.partitions = 1
    deployment.worker()
    keys = (None, b"checkout")
    deployment.restore(deployment.topics.decisions, [(0, key, value) for value in STRAYS[:4] for key in keys])
    assert "hello" not in deployment.command("tail", "decisions", "--no-follow").stdout
    with Client(deployment.connection, timeout=90) as client:
        client.start("checkout", "a")
        client.finish("checkout", "a", 0.5)
        assert next(client.decisions("reader")).experiment_id == client.status("checkout", "a").record.experiment_id
    running = notify(deployment, receiver, "--from", "beginning")
    assert eventually(receiver.names) == [("checkout", "a")]
    api = gateway(deployment)
    assert len(api.all_of("/v1/decisions")) == 1 and api.running.metric("fdrstream_gateway_unreadable_records") == 8
    with GrowthBook() as server:
        server.add("a-test", purchases(1000, 1300))
        connected = deployment.command(*connect(server, deployment.folder, "--once"))
    assert "1 started" in connected.stderr, connected.stderr
    for log in (caplog.text, running.log, api.running.log, connected.stderr):
        assert "skipping a message that no worker wrote" in log and "partition 0, offset 0" in log


def test_a_feed_stops_at_what_may_be_a_record_and_names_the_remedy(deployment):
    deployment.partitions = 1
    deployment.restore(deployment.topics.decisions, [(0, b"checkout", LATER["a later schema"]), (0, b"checkout", AVRO)])
    with Client(deployment.connection) as client, client.decisions("reader") as feed:
        for _ in range(2):
            with pytest.raises(FdrstreamError, match=r"upgrade fdrstream.*FDRSTREAM_ACCEPTED_STRAYS=decisions:0:0"):
                next(feed)
    with Client(replace(deployment.connection, accepted_strays="decisions:0:0")) as client:
        assert next(client.decisions("reader")) == DECISION
    with pytest.raises(FdrstreamError, match="TOPIC:PARTITION:OFFSET"):
        replace(deployment.connection, accepted_strays="0")
