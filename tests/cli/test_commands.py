"""The commands that need no broker."""

import csv
import io
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from processor import Connection, FdrstreamError
from processor.worker import supervisor
from processor.worker.protocol import WorkerOptions
from tests.support.deployment import assert_one_clear_line, fdrstream
from tests.support.effort import draws
from tests.support.engine import as_bytes, finish, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment


def test_run_prints_stampede_in_each_format():
    arguments = ("run", "example:stampede", "--procedure", "saffron", "--set", "bound=20")
    assert [line.split()[1] for line in fdrstream(*arguments).stdout.splitlines() if " discovery " in line] == [
        "C",
        "G",
    ]
    rows = csv.DictReader(io.StringIO(fdrstream(*arguments, "--format", "csv").stdout))
    assert [row["experiment_id"] for row in rows if row["outcome"] == "discovery"] == ["C", "G"]
    assert [json.loads(line)["seq"] for line in fdrstream(*arguments, "--format", "jsonl").stdout.splitlines()] == list(
        range(1, 15)
    )


def test_run_and_compare_show_what_a_plan_decided():
    events = "\n".join(map(json.dumps, experiment(GUARDED | {"variants": ["=blue", "green"]}, GREEN_HELD_BACK)))
    events = events.replace('"blue"', '"=blue"')
    header, row, reason, *_ = fdrstream("run", "-", input=events).stdout.splitlines()
    assert (
        dict(zip(header.split(), row.split(), strict=True)).items() >= {"winner": "=blue", "effect": "0.0115"}.items()
    )
    assert reason == "s/a: green would have won, but was held back because it is worse on refund"
    (row,) = csv.DictReader(io.StringIO(fdrstream("run", "-", "--format", "csv", input=events).stdout))
    assert (row["winner"], row["backfill"]) == ("'=blue", "False")
    compared = fdrstream("compare", "-", "--procedure", "ledger,lond", "--format", "csv", input=events).stdout
    assert [row["discoveries"] for row in csv.DictReader(io.StringIO(compared))] == ["1", "1", "1"]


def test_users_text_stays_text():
    names = ["=cmd|' /C calc'!A0", "+1", " @x", "\x1b[2J\x9b[red]\u202e"]
    events = b"\n".join(
        as_bytes(event)
        for name in names
        for event in (start(name, "-s"), finish(name, 0.5, "-s", effect=-1), finish(name, 0.6, "-s"))
    )
    outputs = {
        form: fdrstream("run", "-", "--format", form, input=events.decode()) for form in ("table", "csv", "jsonl")
    }
    assert all(
        line.isprintable() for result in outputs.values() for line in (result.stdout + result.stderr).splitlines()
    )
    rows = list(csv.DictReader(io.StringIO(outputs["csv"].stdout)))
    assert [(row["stream"], row["experiment_id"], row["effect"]) for row in rows[:3]] == [
        ("'-s", "'" + name, "-1.0") for name in names[:3]
    ]
    assert json.loads(outputs["jsonl"].stdout.splitlines()[-1])["experiment_id"] == names[-1]
    assert outputs["jsonl"].stderr == "4 notices: 4 conflict\n"


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (("run", "missing.csv"), "No such file"),
        (("run", "."), "directory"),
        (("run",), "FILE"),
        (("run", "example:stampede", "--procedure", "safron"), "did you mean saffron"),
        (("run", "example:stampede", "--alpha", "5"), "alpha must be in (0, 1)"),
        (("run", "example:stampede", "--set", "lambda"), "NAME=VALUE"),
        (("run", "example:stampede", "--encoding", "klingon"), "encoding"),
        (("procedures", "nonsense"), "unknown"),
        (("tail", "everything"), "decisions"),
        (("audit", "--brokers", "localhost"), "HOST:PORT"),
        (("audit", "--namespace", "a b"), "--namespace"),
        (("audit", "--security-protocol", "SASL_SSL"), "--sasl-username"),
        (("dashboard", "--host", "0.0.0.0"), "token"),
        (("gateway", "--host", "0.0.0.0"), "--tokens-file"),
        (("simulate", "--pi1", "2"), "--pi1"),
        (("simulate", "--set", "colour=1"), "colour"),
        (("compare",), "--stream"),
        (("compare", "example:stampede", "--procedure", "e-lond"), "e_value"),
        (("frobnicate",), "frobnicate"),
    ],
)
def test_a_mistake_gives_one_clear_line(arguments, phrase):
    assert_one_clear_line(fdrstream(*arguments), phrase)


@pytest.mark.slow
@pytest.mark.long
def test_an_unreachable_broker():
    commands = (
        ["worker", "--web-port", 0],
        ["publish", "example:stampede"],
        ["tail", "decisions"],
        ["audit"],
        ["dashboard"],
        ["rebuild"],
    )
    with socket.socket() as closed, ThreadPoolExecutor(len(commands)) as pool:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for result in pool.map(lambda command: fdrstream(*command, "--brokers", address), commands):
            assert_one_clear_line(result, f"cannot reach Kafka at {address}")


def test_a_line_that_a_later_revision_answered_is_not_guessed_at():
    line = json.dumps(start("a") | {"answered_by_revision": 99})
    assert_one_clear_line(fdrstream("run", "-", input=line), "answered_by_revision 99", "upgrade")


def test_procedures():
    assert "addis-graph-uniform" in fdrstream("procedures").stdout
    text = " ".join(fdrstream("procedures", "ledger").stdout.split())
    assert all(
        phrase in text
        for phrase in ("Guarantee: mFDR", "Assumptions", "Under overlap: safe", "not peer reviewed", "lambda 0.25")
    )


def test_compare_reproduces_stampede_and_plots(tmp_path):
    result = fdrstream("compare", "example:stampede", "--set", "bound=20", "--format", "csv", "--plot", cwd=tmp_path)
    found = {row["procedure"]: int(row["discoveries"]) for row in csv.DictReader(io.StringIO(result.stdout))}
    expected = {"uncorrected": 3, "alpha-spending": 1, "bh": 2, "addis": 1, "saffron": 2, "lord++": 0}
    assert expected.items() <= found.items()
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_compare_tries_the_recommended_rules_unless_it_is_asked_for_more():
    def rules(*flags, table="id,p\na,0.001\n"):
        result = fdrstream("compare", "-", "--format", "csv", *flags, input=table)
        assert result.stderr.count("read 1 experiment") == 1, result.stderr
        return {row["procedure"] for row in csv.DictReader(io.StringIO(result.stdout))}

    assert "ledger" in rules() and "decay-lord" not in rules() and len(rules()) <= 12
    assert rules("--procedure", "all") > rules() | {"decay-lord"}
    assert rules(table="id,z\na,4\n") == {"sast"}
    looks = ("--rows", "cumulative", "--max-count", 900, "--goal", "increase")
    with_looks = rules(*looks, table="arm,day,users,conversions\ncontrol,1,900,90\nb,1,900,190\n")
    assert "ledger" in with_looks and not with_looks & {"addis", "ledger-top-up"}


def test_compare_on_upworthy(upworthy):
    rows = csv.DictReader(
        io.StringIO(fdrstream("compare", upworthy, "--procedure", "ledger", "--format", "csv").stdout)
    )
    assert {row["procedure"]: row["discoveries"] for row in rows} == {"ledger": "1538", "bh": "1306"}


@pytest.mark.slow
@pytest.mark.long
def test_simulate_is_seeded_whatever_the_cores(tmp_path):
    arguments = (
        "simulate",
        "--pi1",
        "0.1,0.3",
        "--overlap",
        "1,20",
        "--tests",
        300,
        "--runs",
        draws(20),
        "--out",
        tmp_path,
    )
    tables = [fdrstream(*arguments, *more).stdout for more in (("--cores", 1), ("--cores", 2), ("--seed", 2))]
    assert tables[0] == tables[1] != tables[2]
    assert len(list(csv.DictReader((tmp_path / "results.csv").open()))) == 20
    assert (tmp_path / "power-and-fdr.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import processor.cli", "numpy msgspec rich"),
        ("import processor.history.source", "pyarrow openpyxl"),
        ("from processor import Stream", "confluent_kafka faust"),
        ("from processor import Client, AsyncClient", "faust aiokafka matplotlib"),
    ],
)
def test_heavy_imports_are_late(code, unwanted):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    ).split()
    assert not set(loaded) & set(unwanted.split())


def test_a_worker_says_that_it_cannot_run_on_windows(monkeypatch):
    monkeypatch.setattr(supervisor, "os", SimpleNamespace(name="nt"))
    with pytest.raises(FdrstreamError, match="WSL"):
        supervisor.Supervisor(WorkerOptions(Connection()))
