"""A receiver that refuses, and a group that Kafka has forgotten."""

import json
from itertools import pairwise

import pytest
from standardwebhooks import Webhook

from tests.support.deployment import assert_one_clear_line, eventually
from tests.support.engine import play, serial
from tests.support.http import publish_records
from tests.support.webhooks import PATH, SECRET, notify

ALL = ("--from", "beginning")
SLACK = (*ALL, "--format", "slack")


def test_a_message_that_is_refused_is_named_set_aside_and_sent_again(deployment, receiver, tmp_path):
    publish_records(deployment, play(serial([0.5] * 3)))

    def refuse_the_second(number):
        return json.loads(receiver.tries[-1][1])["data"]["experiment_id"] == "2" and (400, f"bad field at {PATH}")

    receiver.trouble = refuse_the_second
    running = notify(deployment, receiver, *ALL)
    eventually(lambda: "experiment '2' of the stream 's'" in running.log)
    assert "bad field" in running.log and "--dead-letters" in running.log and "a-secret-path" not in running.log
    running.interrupt()

    dead = tmp_path / "dead.jsonl"
    running = notify(deployment, receiver, *ALL, "--dead-letters", dead)
    eventually(lambda: ("s", "3") in receiver.names())
    (letter,) = map(json.loads, dead.read_text().splitlines())
    assert (letter["experiment_id"], "400" in letter["refusal"], "is set aside" in running.log) == ("2", True, True)

    receiver.trouble = lambda number: None
    resend = ("notify", "--url", receiver.url, "--secret-file", deployment.folder / "secret", "--resend", dead)
    assert "took 1 of the 1 message" in deployment.command(*resend).stderr
    message_id, body, headers, _ = receiver.tries[-1]
    assert (message_id, Webhook(SECRET).verify(body, headers)["data"]["experiment_id"]) == (letter["id"], "2")
    assert_one_clear_line(deployment.command(*resend, "--dead-letters", dead), "another file")
    dead.write_text(dead.read_text() + "{half a")
    assert_one_clear_line(deployment.command(*resend), "line 2 of")


@pytest.mark.parametrize(
    ("status", "reason", "remedy"), [(404, "no_service", "another --url"), (400, "invalid_payload", "--dead-letters")]
)
def test_a_permanent_error_of_slacks_stops_it_with_the_reason(deployment, receiver, status, reason, remedy):
    publish_records(deployment, play(serial([0.5])))
    receiver.trouble = lambda number: (status, reason)
    last_words = notify(deployment, receiver, *SLACK).last_words()
    assert reason in last_words and remedy in last_words and "experiment '1'" in last_words
    assert len(receiver.tries) == 1
    receiver.trouble = lambda number: None
    notify(deployment, receiver, *SLACK)
    eventually(lambda: receiver.taken)


def test_slack_gets_at_most_one_message_a_second(deployment, receiver):
    publish_records(deployment, play(serial([0.5] * 4)))
    notify(deployment, receiver, *SLACK)
    eventually(lambda: len(receiver.taken) == 4)
    assert all(later[3] - earlier[3] >= 1 for earlier, later in pairwise(receiver.tries))


def test_a_group_that_kafka_forgot_skips_no_decision(deployment, receiver, tmp_path):
    running = notify(deployment, receiver, "--group", "hook")
    publish_records(deployment, play(serial([0.5], "before")))
    eventually(lambda: receiver.taken)
    running.interrupt()
    group = deployment.connection.named("hook")
    eventually(lambda: not deployment.admin.delete_consumer_groups([group])[group].exception())
    publish_records(deployment, play(serial([0.5], "meanwhile")))

    elsewhere = ("--group", "hook", "--data", tmp_path / "another machine", "--from", "resume", "--format", "slack")
    refused = deployment.command("notify", "--url", receiver.url, *elsewhere)
    assert_one_clear_line(refused, "knows where the group hook stopped", "--from beginning")
    running = notify(deployment, receiver, "--group", "hook")
    eventually(lambda: ("meanwhile", "1") in receiver.names())
    assert "Kafka has forgotten the group hook" in running.log
