"""`publish` says what became of a file."""

import csv
import json
import random
from datetime import date, timedelta

from tests.support.deployment import assert_one_clear_line, by_stream
from tests.support.engine import abandon, configure, decisions, finish, play, start, updates
from tests.support.plans import look, two_arms

TABLE = "id,p\na,0.0001\nb,0.5\nc,0.25\n"
DAY = 86_400_000


def publish(deployment, content, *flags):
    text = content if isinstance(content, str) else "\n".join(map(json.dumps, content))
    result = deployment.command("publish", "-", *flags, input=text)
    passed_over = ("Waiting", "read ", "columns: ", "no control")
    return result.returncode, [line for line in result.stderr.splitlines() if not line.startswith(passed_over)]


def test_it_counts_what_was_accepted_repeated_and_refused(deployment):
    deployment.worker().wait_until_ready()
    sent = f"published 6 events to {deployment.topics.events}"
    assert publish(deployment, TABLE, "--strict") == (0, [sent, "6 accepted, 0 repeated, 0 refused"])
    assert publish(deployment, TABLE, "--strict") == (0, [sent, "0 accepted, 6 repeated, 0 refused"])
    changed = TABLE.replace("0.5", "0.6").replace("c,", "d,")
    status, lines = publish(deployment, changed)
    assert (status, lines[1]) == (0, "2 accepted, 3 repeated, 1 refused")
    assert lines[2].startswith("row 3 (default/b): conflict: the experiment has already finished with another result")
    assert publish(deployment, changed, "--strict")[0] == 1
    assert publish(deployment, changed, "--no-wait") == (0, [sent])
    assert publish(deployment, TABLE, "--procedure", "lond")[1][2].startswith(
        "--procedure, --alpha and --set (default)"
    )
    assert_one_clear_line(deployment.command("publish", "-", "--strict", "--no-wait", input=TABLE), "--no-wait")


def test_each_line_of_events_is_answered_for(deployment):
    deployment.worker().wait_until_ready()
    events = [
        finish("a", results=[{"variant": "x", "count": 9, "conversions": 1}]),
        start("a"),
        "oops",
        configure(stream="t"),
    ]
    status, lines = publish(deployment, events)
    assert (status, lines[1]) == (0, "2 accepted, 0 repeated, 2 refused")
    assert lines[2].startswith("line 1 (s/a): invalid: the result that was held") and lines[3].startswith("line 3: ")
    assert publish(deployment, [configure(stream="u")], "--strict")[1][1:] == ["1 accepted, 0 repeated, 0 refused"]
    assert publish(deployment, [start("b", lag=-1)])[0] == 2


def test_another_file_with_the_same_numbered_ids_is_named_row_by_row(deployment):
    deployment.worker().wait_until_ready()
    weeks = ["p\n" + "".join(f"0.{n * step % 97 + 1:02}\n" for n in range(1, 31)) for step in (13, 29)]
    publish(deployment, weeks[0])
    _, lines = publish(deployment, weeks[1])
    assert "--column experiment_id=" in lines[0] and lines[2] == "0 accepted, 30 repeated, 30 refused"
    assert lines[3].startswith("rows 2-31: conflict")


def test_with_no_worker_it_says_so_and_loses_nothing(deployment):
    deployment.cluster.create_topics(deployment.partitions)
    status, lines = publish(deployment, TABLE)
    assert status == 0 and lines[1].startswith("no worker answered 6 events within 5 s") and len(lines) == 2
    assert len(deployment.messages(deployment.topics.events)) == 6


def test_a_growing_export_ends_as_if_each_event_was_sent_once(deployment):
    drawn = random.Random(5)
    first_day = date(2025, 1, 1)
    tests = []
    for number in range(40):
        began = drawn.randrange(28)
        p_value = drawn.choice([None, drawn.random(), drawn.random() ** 2 / 500])
        tests.append((f"t{number}", began, began + drawn.randrange(1, 14), p_value))

    def export(today):
        lines = ["id,status,start,end,p"]
        for name, began, ended, p_value in tests:
            days = [first_day + timedelta(days) for days in (began, ended)]
            if ended <= today:
                lines.append(f"{name},stopped,{days[0]},{days[1]},{p_value or ''}")
            elif began <= today:
                lines.append(f"{name},running,{days[0]},,{drawn.random() / 1000}")
        return "\n".join(lines)

    once = []
    for name, began, ended, p_value in tests:
        times = [1_735_689_600_000 + DAY * days for days in (began, ended)]
        mark = {"backfill": True} if ended <= 7 else {}
        end = finish(name, p_value) if p_value else abandon(name, reason="no result in the history")
        once += [start(name, time=times[0], **mark), end | {"time": times[1]}]
    once.sort(key=lambda event: (event["time"], event["type"] != "experiment-started"))

    deployment.worker().wait_until_ready()
    for today in range(7, 43, 7):
        status, lines = publish(deployment, export(today), "--stream", "s", "--strict", *["--backfill"] * (today == 7))
        assert status == 0 and lines[-1].endswith(" 0 refused"), lines
    assert by_stream(deployment.records()) == by_stream(play(once))
    assert {(each.outcome, each.backfill) for each in decisions(play(once))} >= {
        ("discovery", False),
        ("abandoned", False),
    }
    assert "cannot be marked as past" in publish(deployment, export(42), "--stream", "s", "--backfill")[1][-1]


def totals_on(day, lift):
    return two_arms(50 * day, round(50 * day * lift), counts=(500 * day, 500 * day))


def running_totals(days, **lifts):
    rows = (
        f"{name},{day},{row['variant']},{row['count']},{row['conversions']}\n"
        for name, lift in lifts.items()
        for day in range(1, days + 1)
        for row in totals_on(day, lift)
    )
    return "id,day,variant,users,conversions\n" + "".join(rows)


def standings(deployment, table, *flags):
    looks = ("--rows", "cumulative", "--goal", "buy=increase", "--max-count", 200_000, "--stream", "s")
    result = deployment.command("publish", "-", *looks, "--format", "csv", "--strict", *flags, input=table)
    return result, {row["experiment_id"]: row["status"] for row in csv.DictReader(result.stdout.splitlines())}


def test_a_whole_growing_table_sends_each_look_once_however_long_it_gets(deployment):
    deployment.worker().wait_until_ready()
    for days in (3, 70, 71, 71):
        result, found = standings(deployment, running_totals(days, slow=1.03, bad=0.7))
        assert result.returncode == 0 and " 0 refused" in result.stderr, result.stderr
        assert "read 2 experiments with 4 arms" in result.stderr
    assert found == {"slow": "continue", "bad": "stop-harm"}
    plan = {"goals": {"buy": "increase"}, "sequential": {"max_count": 200_000}}
    once = [start("slow", **plan), *(look("slow", totals_on(day, 1.03)) for day in range(1, 72))]
    taken = [each for each in deployment.records() if each.topic == "updates" and each.experiment_id == "slow"]
    assert [(each.look, each.p_value) for each in taken] == [(each.look, each.p_value) for each in updates(once)]


def test_a_refused_look_shows_as_that_and_not_as_the_advice_before_it(deployment):
    deployment.cluster.create_topics(deployment.partitions)
    table = running_totals(3, a=1.0, b=1.0)
    assert standings(deployment, table, "--traffic", "even")[1] == {"a": "no answer", "b": "no answer"}
    deployment.worker().wait_until_ready()
    broken = table + "a,4,control,2000,200\na,4,treatment,2900,290\n"
    result, found = standings(deployment, broken, "--traffic", "even")
    assert (result.returncode, found) == (1, {"a": "refused", "b": "continue"})
    assert "row 14 (s/a): invalid: sample ratio mismatch" in result.stderr
