"""Corrections through the commands, and through all that replays a log."""

import json

import pytest

from processor.common.errors import FdrstreamError
from processor.history.id_list import ids_in
from tests.support.corrections import (
    WORKED_CORRECTIONS,
    WORKED_DEBT,
    WORKED_LEVELS,
    assert_the_worked_corrections,
    contradicted_win,
    corrections,
)
from tests.support.deployment import Deployment, assert_one_clear_line, fdrstream
from tests.support.engine import as_bytes, decisions, play, serial, start
from tests.support.plans import ONE_GOAL, experiment, two_arms
from tests.support.releases import LATEST_RELEASE


def as_lines(script):
    return b"\n".join(map(as_bytes, script)).decode()


def test_run_gives_the_worked_values_and_shows_what_stands():
    lines = as_lines(WORKED_CORRECTIONS)
    records = list(map(json.loads, fdrstream("run", "-", "--format", "jsonl", input=lines).stdout.splitlines()))
    levels = {(each["stream"], each["experiment_id"]): each["level"] for each in records if "params" in each}
    assert {name: levels[name] for name in WORKED_LEVELS} == WORKED_LEVELS
    assert [each["debt"] for each in records if each["type"] == "correction"] == [0, 0, WORKED_DEBT]
    table = fdrstream("run", "-", input=lines).stdout
    assert "taken back/b, correction 1 (orders were counted twice): The verdict had been a discovery" in table
    assert [" ".join(line.split()) for line in table.splitlines()[-2:]] == ["taken back 5 2 1 2", "in debt 23 1 1 1"]
    rows = fdrstream("run", "-", "--format", "csv", input=lines).stdout.splitlines()
    assert [row.split(",")[2] for row in rows[1:4]] == ["discovery", "abandoned", "discovery"]
    assert "review" in fdrstream("run", "-", input=as_lines(contradicted_win())).stdout


@pytest.mark.long
def test_a_worker_the_audit_a_rebuild_a_copy_and_a_restore_agree(deployment, tmp_path, release_of):
    before, after = WORKED_CORRECTIONS[:-1], WORKED_CORRECTIONS[-1:]
    worker = deployment.worker()
    published = deployment.command("publish", "-", "--format", "csv", "--strict", input=as_lines(before))
    assert "taken back,b,abandoned" in published.stdout and "taken back,c,discovery" in published.stdout, (
        published.stderr
    )
    assert worker.wait_until_ready().metric("fdrstream_corrections_total") == 3
    worker.interrupt()
    deployment.delete_topic(deployment.topics.changelog)
    assert (rebuilt := deployment.command("rebuild")).returncode == 0, rebuilt.stderr
    worker = deployment.worker()
    deployment.send(after)  # Its level rests on the debt in the state that was rebuilt.
    deployment.settle()
    worker.interrupt()
    assert_the_worked_corrections(deployment.records())
    audited = deployment.command("audit")
    assert audited.returncode == 0 and "3 corrections" in audited.stdout + audited.stderr, audited.stdout

    assert deployment.command("backup", tmp_path / "backup").returncode == 0
    for command in ("copy", "restore"):
        with Deployment(deployment.connection.brokers, tmp_path) as target:
            if command == "copy":
                result = deployment.command("copy", "--to-namespace", target.connection.namespace)
            else:
                result = target.command("restore", tmp_path / "backup")
            assert result.returncode == 0, result.stderr
            assert_the_worked_corrections(target.records())
        target.delete_topics()

    tail = [*release_of(LATEST_RELEASE).command, "tail", "decisions", "--no-follow"]
    reader = deployment.spawn(tail)
    assert reader.process.wait(120) == 0, reader.log
    seen = sorted(
        (each["stream"], each["experiment_id"], each["outcome"]) for each in map(json.loads, reader.log.splitlines())
    )
    assert seen == sorted(
        (each.stream, each.experiment_id, each.outcome) for each in decisions(play(WORKED_CORRECTIONS))
    )


def test_many_are_withdrawn_from_a_list_and_one_is_judged_again(deployment, tmp_path):
    deployment.worker()
    deployment.send([*serial([1e-9] * 3), *experiment(ONE_GOAL, two_arms(2000, 2300)), start("running")])
    flags = ("--reason", "a bug", "--actor", "ann")
    first = deployment.command("correct", "s", 1, "--list", "-", *flags, input="2\nunknown\n\n1\n")
    assert first.returncode == 1 and "unknown: invalid: experiment_id has not started" in first.stderr
    assert [line.split()[:3] for line in first.stdout.splitlines()[1:]] == [
        [name, "taken", "abandoned"] for name in "12"
    ]
    again = deployment.command("correct", "s", "--list", "-", *flags, input="stream,experiment_id\ns,2\ns,3\n")
    assert again.returncode == 0 and [line.split()[1] for line in again.stdout.splitlines()[1:]] == [
        "repeated",
        "taken",
    ]
    assert "no-discovery" in deployment.command("correct", "s", 1, *flags, "--p-value", 0.5, "--number", 2).stdout
    (tmp_path / "right.json").write_text(json.dumps(two_arms(2000, 2010)))
    assert deployment.command("correct", "s", "a", *flags, "--results", tmp_path / "right.json").returncode == 0
    shown = deployment.command("show", "s", "a").stdout
    assert shown.startswith("Corrected. No evidence that treatment helps. Roll back treatment if you shipped it")
    assert [each.actor for each in corrections(deployment.records())] == ["ann"] * 5


@pytest.mark.parametrize(
    ("arguments", "given", "phrase"),
    [
        ((), "", "name an experiment"),
        (("--list", "-"), "\n", "name an experiment"),
        (("a", "b", "--p-value", 0.5), "", "one experiment"),
        *(
            (("a", "--results", "-"), given, "must hold")
            for given in ("{}", "[]", '{"p_value": null}', '{"p": 1}', "1")
        ),
        (("a", "--results", "-"), "variant,count", "not JSON"),
    ],
)
def test_nothing_is_sent_for_a_mistake(arguments, given, phrase):
    assert_one_clear_line(fdrstream("correct", "s", "--reason", "a bug", *arguments, input=given), phrase)


@pytest.mark.parametrize(
    "text",
    [
        "a\r\n b, c \r\n\r\na",
        'Experiment ID\na\n"b, c"',
        "A title\n\nstream;experiment_id;x\ns;a;1\n;;\ns;b, c;2",
        "x\texperiment_id\n1\ta\n2\tb, c",
    ],
)
def test_the_forms_of_a_list(text):
    assert ids_in(text, stream="s") == ["a", "b, c"]


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("stream,experiment_id\nother,a", "line 2 .* 'other'"),
        ("x,experiment_id\n1,", "no experiment_id"),
        ('experiment_id\n"a', "CSV"),
    ],
)
def test_a_doubtful_list_is_refused(text, phrase):
    with pytest.raises(FdrstreamError, match=phrase):
        ids_in(text, stream="s")
