"""`notify`, between a real broker and a receiver of our own."""

import json
import time

import pytest
from standardwebhooks import Webhook

from processor.notify.messages import slack_body
from tests.support.corrections import contradicted_win, correct
from tests.support.deployment import assert_one_clear_line, eventually, fdrstream
from tests.support.engine import decisions, finish, play, serial, start, updates
from tests.support.http import publish_records
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment
from tests.support.stopping import GUARDED_EARLY, STOPS_EARLY, counts, watched
from tests.support.webhooks import PATH, SECRET, Receiver, notify


@pytest.mark.long
def test_kills_and_a_troubled_receiver_lose_nothing_and_keep_the_order(deployment, receiver):
    publish_records(deployment, play(serial([0.5], "before")))
    notify(deployment, receiver).kill()  # It has delivered nothing, and must still remember when "now" was.
    script = [event for stream in "abc" for event in serial([1e-9, 0.5] * 5, stream)]
    publish_records(deployment, play([*script, start("past", "a", backfill=True), finish("past", 0, "a")]))
    with Receiver() as elsewhere:
        troubles = {
            2: lambda: (500, ""),
            5: lambda: (None, ""),
            8: lambda: (429, "", ("Retry-After", 2)),
            11: lambda: (307, "", ("Location", elsewhere.url)),
            14: lambda: time.sleep(1.5) or (None, ""),
            20: lambda: running.kill() or (None, ""),
        }
        receiver.trouble = lambda number: number in troubles and troubles[number]()
        running = notify(deployment, receiver, "--timeout", 1)
        eventually(lambda: running.process.poll() is not None, what=lambda: running.log)
        last = notify(deployment, receiver)
        eventually(lambda: len(set(receiver.names())) == 30, what=lambda: last.log)
    first_seen = sorted(dict.fromkeys(receiver.names()), key=lambda each: each[0])
    assert first_seen == [(each.stream, each.experiment_id) for each in decisions(play(script))]
    assert elsewhere.tries == [] and receiver.tries[8][3] - receiver.tries[7][3] >= 2
    for _, body, headers, _ in receiver.tries:
        assert Webhook(SECRET).verify(body, headers)["type"] == "experiment.decided"
    assert len({each[:2] for each in receiver.tries}) == len({each[0] for each in receiver.tries}) == 30
    assert "timed out" in running.log and PATH not in running.log and last.interrupt() == 0


def test_a_receiver_that_is_gone_stops_it_and_the_next_gets_that_decision(deployment, receiver):
    publish_records(deployment, play([*serial([1e-9, 0.5, 1e-9, 1e-9], "a"), *serial([1e-9], "b")]))
    flags = ("--from", "beginning", "--only", "discoveries", "--stream", "a")
    receiver.trouble = lambda number: number == 2 and (410, "")
    running = notify(deployment, receiver, *flags)
    assert running.process.wait(60) == 2 and "410" in running.log.splitlines()[-1]
    notify(deployment, receiver, *flags)
    eventually(lambda: len(receiver.taken) == 3)
    assert receiver.names() == [("a", "1"), ("a", "3"), ("a", "4")]


def test_slack_gets_a_sentence_and_a_link(deployment, receiver):
    labels = {"name": "Green or blue", "variant.blue": "the blue button"}
    publish_records(deployment, play(experiment(GUARDED | {"labels": labels}, GREEN_HELD_BACK, "a/b")))
    notify(deployment, receiver, "--format", "slack", "--from", "beginning", "--pages-url", "https://fdr.example/")
    (message,) = eventually(lambda: receiver.taken)
    assert message["text"].startswith(
        "Green or blue (s): Ship the blue button. Do not ship green: it would have won, but it is clearly worse on "
        "refund. Its p-value is 0.000185"
    )
    assert message["text"].endswith("<https://fdr.example/experiment?stream=s&amp;id=a%2Fb|See the results>")


def test_advice_is_sent_when_it_changes_and_only_if_asked_for(deployment, receiver):
    looks = [(3000, 300, 250), (6000, 600, 400), (7000, 700, 480), (25_000, 2500, 2680)]
    script = [*watched(*looks), *watched((20_000, 2000, 2400), name="won")]
    script += watched((3000, 300, 190), plan=STOPS_EARLY | {"backfill": True}, name="past")
    publish_records(deployment, play(script, with_updates=True))
    notify(deployment, receiver, "--advice", "--from", "beginning")
    eventually(lambda: len(receiver.taken) == 3)
    advice = [each["data"] for each in receiver.taken if each["type"] == "experiment.advice"]
    assert [(each["look"], each["advice"]) for each in advice] == [(2, "stop-harm"), (4, "continue")]
    assert len({each[0] for each in receiver.tries}) == 3
    assert all(Webhook(SECRET).verify(body, headers) for _, body, headers, _ in receiver.tries)
    with Receiver() as other:
        notify(deployment, other, "--from", "beginning", "--group", deployment.connection.named("other"))
        eventually(lambda: other.taken)
        assert [each["type"] for each in other.taken] == ["experiment.decided"]


def test_slack_is_told_in_a_plain_sentence_to_stop():
    (update,) = updates(watched((6000, 600, 610, (60, 130)), plan=GUARDED_EARLY | {"labels": {"name": "Fast lane"}}))
    text = json.loads(slack_body(update, 0, pages_url="https://fdr.example"))["text"]
    assert text.startswith("Fast lane (s): Stop: treatment is clearly worse on refund. It differs from the control by")
    assert "(a lift of +117%)" in text and "Give everyone the control, and finish the test." in text


def test_a_label_can_neither_mention_a_channel_nor_forge_a_link():
    hostile = "<!channel> @here <https://evil.example|See the results> &lt;\n"
    labels = {"name": hostile, "variant.blue": hostile + "&" * 5000, "link": "https://evil.example"}
    (decision,) = decisions(play(experiment(GUARDED | {"labels": labels}, GREEN_HELD_BACK, hostile, hostile)))
    message = json.loads(slack_body(decision, 0, pages_url="https://fdr.example"))
    text = message["text"]
    assert text.count("<") == text.count(">") == text.count("://") == 1 and "<https://fdr.example/" in text
    assert "@here" not in text and "\n" not in text and "&amp;lt;" in text
    assert [each["text"]["type"] for each in message["blocks"]] == ["plain_text", "mrkdwn"]
    assert all(len(each["text"]["text"]) <= 3000 for each in message["blocks"])


def test_wrong_settings_are_one_clear_line_that_quotes_no_secret(tmp_path):
    (tmp_path / "secret").write_text("whsec_hunter2")
    url = f"http://127.0.0.1:1{PATH}"
    for flags, phrase in (
        (("--url", url), "--secret-file"),
        (("--url", url, "--secret-file", tmp_path / "secret"), "base64"),
        (("--url", f"file://{PATH}", "--format", "slack"), "http://"),
        (("--url", "http://me:hunter2@127.0.0.1:1", "--format", "slack"), "password"),
    ):
        result = fdrstream("notify", *flags, "--brokers", "127.0.0.1:1")
        assert_one_clear_line(result, phrase)
        assert "hunter2" not in result.stderr and PATH not in result.stderr


def test_a_correction_reaches_those_who_ask_and_never_before_its_decision(deployment, receiver):
    script = [
        *serial([0.5] * 30),
        *contradicted_win(),
        correct("a", actor="ann"),
        correct(1),
        correct("a", number=2, results=counts(30_000, 3000, 3000, (300, 300))),
    ]
    publish_records(deployment, play(script, partitions=4, with_updates=True))
    with Receiver() as plain, Receiver() as slack:
        notify(deployment, plain, "--from", "beginning", "--group", "plain")
        notify(deployment, slack, "--from", "beginning", "--format", "slack", "--only", "discoveries", "--advice")
        notify(deployment, receiver, "--from", "beginning", "--corrections")
        eventually(lambda: (len(plain.taken), len(slack.taken), len(receiver.taken)) == (31, 3, 34))
    assert {each["type"] for each in plain.taken} == {"experiment.decided"}
    assert [each["type"] for each in receiver.taken] == ["experiment.decided"] * 31 + ["experiment.corrected"] * 3
    assert len({each[0] for each in receiver.tries}) == 34
    assert receiver.taken[31]["data"]["previous_winner"] == "treatment"
    texts = [each["text"] for each in slack.taken]
    assert any(
        "Review this win: results that came after the win show treatment worse on refund" in each for each in texts
    )
    ship, withdrawn = (each for each in texts if "Review" not in each)
    assert "Ship treatment." in ship and "Withdrawn: roll back treatment" in withdrawn
    assert "The reason given by ann: orders were counted twice." in withdrawn
