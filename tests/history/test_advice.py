"""The flags that a message gives settle what it is about, and a file that a release read rightly keeps its records."""

import json
import re
import shlex
import subprocess

import pytest

from tests.history.test_shapes import SHAPES
from tests.support.deployment import assert_one_clear_line, fdrstream
from tests.support.engine import as_bytes, configure, finish, serial, start
from tests.support.tables import as_workbook, as_zip, rows_of

ARMS = "id,arm,users,conversions\na,old one,9000,900\na,new,9000,1100\n"
UNCLEAR = {
    "a vendor's header": "testName,testStartTs,testEndTs,Abs Delta,Abs Delta P-Value\n"
    "a,1741082400000,1741182400000,0.5,0.0001\n",
    "no control": ARMS,
    "several files": as_zip({"week 1.csv": "id,p\na,0.0001\n", "week 2.csv": "id,p\nb,0.5\n"}),
    "several tables": "|id|p|\n|-|-|\n|a|0.0001|\n\nAnd:\n\n|id|p|\n|-|-|\n|b|0.5|\n",
    "sorted": "id,p\na,0.0001\n" + "".join(f"t{n},0.{n}\n" for n in range(1, 9)),
    "an unknown code page": "id,p,label.team\na,0.0001,Ёж Фыва\n".encode("cp1251"),
    "an unknown metric column": "id,arm,what,users,conversions\na,control,x,9000,900\na,b,x,9000,1100\n"
    "a,control,y,9000,90\na,b,y,9000,95\n",
    "R's summary": "id,Estimate,Std. Error,Pr(>|t|)\na,1,0.2,<2e-16 ***\n",
    "estimates": "id,effect,se\na,0.5,0.1\n",
    "days or months": "id,date,p\na,03/04/2025,0.0001\n",
}


def first_advice(message):
    """The flags after the first "pass" or "with", up to the next choice."""
    return shlex.split(re.search(r"(?:pass|with) (--.*?)(?:;| or | if |$)", message.strip())[1])


@pytest.mark.parametrize("name", UNCLEAR)
def test_the_advice_works(tmp_path, name):
    path = tmp_path / "export"
    path.write_bytes(UNCLEAR[name].encode() if isinstance(UNCLEAR[name], str) else UNCLEAR[name])
    refused = fdrstream("run", path)
    assert refused.returncode == 2 and not refused.stdout
    followed = fdrstream("run", path, "--format", "jsonl", *first_advice(refused.stderr.splitlines()[-1]))
    assert followed.returncode == 0, followed.stderr
    records = map(json.loads, followed.stdout.splitlines())
    assert [each["experiment_id"] for each in records if each.get("outcome") == "discovery"] == ["a"]


def test_a_loss_is_shown_and_its_warnings_advice_works():
    table = "id,lift,p\na,-0.25,0.0001\n"
    warning = next(line for line in fdrstream("run", "-", input=table).stderr.splitlines() if "negative" in line)
    header, row, *_ = fdrstream(
        "run", "-", *first_advice(warning.partition(" (or")[0]), input=table
    ).stdout.splitlines()
    shown = dict(zip(header.split(), row.split(), strict=True))
    assert (shown["outcome"], shown["effect"]) == ("no-discovery", "-0.25")
    assert " -0.25 " in fdrstream("run", "-", input=table.replace("lift", "effect")).stdout


@pytest.mark.parametrize("command", ["run", "compare", "demo"])
@pytest.mark.parametrize(
    "content", ["", json.dumps(configure()), json.dumps(start("a", lag=-1)), "id,status,p\na,draft,"]
)
def test_a_file_with_no_experiment_fails(command, content):
    result = fdrstream(command, "-", input=content)
    assert (result.returncode, result.stdout) == (2, ""), result.stderr
    assert result.stderr.splitlines()[-1].startswith("fdrstream: ")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        (("--goal", "order"), "METRIC=increase"),
        (("--guardrail", "decrease"), "METRIC=increase"),
        (("--goal", "increase", "--goal", "decrease"), "both directions"),
        (("--shuffle", 1, "--keep-order"), "not both"),
    ],
)
def test_a_wrong_flag(flags, phrase):
    assert_one_clear_line(fdrstream("run", "example:stampede", *flags), phrase)


DATED = """Experiment ID,stream,Start date,End date,P-value,effect,label.team,notes
café,web,2025-03-04,2025-03-20,0.0004,0.5,pay,fine
b,app,2025-03-05,2025-03-06,0.25,-1.5,,
c,web,2025-03-06,2025-03-07,NA,,pay,stopped early
"""
READ_RIGHTLY = {
    "dated.csv": (DATED.encode("cp1252"), ()),
    "dated.xlsx": (as_workbook(rows_of(DATED)), ("--procedure", "saffron")),
    "numbered.csv": (b'"";"pval";"lags"\n"1";0,0001;0\n"2";0,5;1\n"3";1e-9;1\n', ("--procedure", "addis")),
    "batches.txt": (b"id pval batch\na 0.001 1\nb 0.5 1\nc 0.002 2\n", ("--procedure", "batch-bh")),
    "times.csv": (b"pval,decision.times\n0.0001,3\n0.0,2\n0.123456789012,3\n", ()),
    "with counts.csv": (b"id,control_n,control_conversions,variant_n,variant_conversions,p\na,9,1,9,2,0.001\n", ()),
    "with arms.csv": (b"variant,metric,users,mean,sd,p\nb,x,90,1,2,0.001\nb,y,90,1,2,0.5\n", ()),
    "events.jsonl": (b"\n".join(map(as_bytes, [*serial([1e-9, 0.5]), finish(1, 0.5), b"oops"])), ("--alpha", "0.1")),
}


def assert_same_records(release, arguments):
    outputs = subprocess.check_output([*release.command, *arguments], text=True), fdrstream(*arguments).stdout
    outputs = (each.replace("; if that was wrong, send a correction with this result", "") for each in outputs)
    then, now = ([json.loads(line) | {"revision": None} for line in each.splitlines()] for each in outputs)
    assert now == then and len(now) >= 2


@pytest.mark.parametrize("name", READ_RIGHTLY)
def test_a_file_that_the_first_release_read_rightly_gives_the_same_records(first_release, tmp_path, name):
    content, flags = READ_RIGHTLY[name]
    (tmp_path / name).write_bytes(content)
    assert_same_records(first_release, ("run", tmp_path / name, "--format", "jsonl", *flags))


def flags_of(options):
    named = (("--goal", "goals"), ("--guardrail", "guardrails"))
    flags = [f"{flag}={metric}={way}" for flag, key in named for metric, way in options.get(key, {}).items()]
    return [*flags, *(f"--control={arm}" for arm in options.get("controls", ()))]


def arms(header, control, variant, flags="--goal increase"):
    return f"{header}\n{control}\n{variant}\n", flags.split()


READ_RIGHTLY_BY_0_2 = {
    **{name: (text, flags_of(options)) for name, (text, options, *_) in SHAPES.items()},
    "sessions beside users": arms(
        "id,arm,sessions,users,conversions,conversion_rate", "a,control,20000,9000,900,0.1", "a,b,21000,9000,1100,0.122"
    ),
    "a rate alone": arms("id,arm,Visitors,Conversion Rate", "a,Original,9000,10%", "a,b,9000,12.2%"),
    "percent twice": arms("id,arm,Visitors,Conversion Rate (%)", "a,Control Group,9000,10%", "a,b,9000,12.2%"),
    "a mean beside conversions": arms(
        "id,arm,n,conversions,revenue_mean,revenue_sd", "a,control,9000,900,5,9", "a,b,9000,1100,5.1,9"
    ),
    "roles first": arms("id,arm,n,avg_spend,std_spend", "a,A (control),9000,5,9", "a,b,9000,5.6,9"),
    "an error beside a spread": arms("id,arm,n,mean,sd,se", "a,control,9000,5,9,", "a,b,9000,5.6,9,0.134"),
    "deeds": arms("campaign,version,impressions,clicks,purchases", "a,control,9000,900,90", "a,b,9000,1100,95"),
    "named by flags": arms(
        "id,arm,users,conversions,refunds",
        "a,control,9000,900,90",
        "a,b,9000,1100,95",
        "--goal buy=increase --guardrail refunds=decrease",
    ),
    "a goal's column": arms(
        "id,variation_id,variation_name,goal,users,converted", "a,0,Control,buy,9000,900", "a,1,b,buy,9000,1100"
    ),
    "a holdout": arms("id,group,sent,conversions", "a,holdout,1000,100", "a,mail,9000,1300"),
    "wide with no ids": arms(
        "start,end,control_n,control_conversions,b_n,b_conversions",
        "2025-01-01,2025-01-09,9000,900,9000,1100",
        "2025-02-01,2025-02-09,5000,500,5000,500",
    ),
    "a lift": arms("id,Relative lift,p", "a,5%,0.0001", "b,-4%,0.0001"),
    "other columns": arms(
        "id,period,week,user,traffic,margin,state,p",
        "a,all,1,ann,9000,0.4,done,0.0001",
        "b,overall,2,bo,7,0.2,running,0.3",
        "",
    ),
}


@pytest.mark.parametrize("name", READ_RIGHTLY_BY_0_2)
def test_a_table_that_release_0_2_read_rightly_gives_the_same_records(release_of, tmp_path, name):
    text, flags = READ_RIGHTLY_BY_0_2[name]
    (tmp_path / "table.csv").write_text(text)
    assert_same_records(release_of("0.2"), ("run", tmp_path / "table.csv", "--format", "jsonl", *flags))
