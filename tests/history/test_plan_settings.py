"""A table says all that a plan can, by flags or by columns, and its tests are judged as any sender's would be."""

import pytest

from processor.common.errors import FdrstreamError
from tests.support.deployment import assert_one_clear_line, fdrstream
from tests.support.engine import decisions, notices, play
from tests.support.tables import SAVES, rows_of

AIMS = {"goals": {"buy": "increase"}, "guardrails": {"refund": "decrease"}}
SETTINGS = {"traffic": {"control": 75.0, "new": 25.0}, "margins": {"refund": 0.005}}
PLAN = AIMS | SETTINGS | {"sequential": {"max_count": 10_000}}
LONG = """experiment,variant,metric,users,conversions,traffic,margin,max_count
cart,control,buy,30000,3000,75,,10000
cart,new,buy,10000,1200,25,,10000
cart,control,refund,30000,300,75,0.005,10000
cart,new,refund,10000,90,25,0.005,10000
"""
BARE = "".join(",".join(row[:5]) + "\n" for row in rows_of(LONG))
TABLES = {
    "flags": (BARE, SETTINGS | {"max_count": 10_000}),
    "columns": (LONG, {}),
    "flags over columns": (LONG.replace("0.005", "0.5").replace(",75,", ",1,"), SETTINGS | {"max_count": 10_000}),
    "metrics in headers": (
        "experiment,variant,users,buy_conversions,refund_conversions,traffic_split,refund_margin,max_count\n"
        "cart,control,30000,3000,300,75,0.005,10000\ncart,new,10000,1200,90,25,0.005,10000\n",
        {},
    ),
    "wide": (
        "experiment,variant,metric,control_n,control_conversions,control_traffic,b_n,b_conversions,b_traffic,margin,cap\n"
        "cart,new,buy,30000,3000,75,10000,1200,25,,10000\ncart,new,refund,30000,300,75,10000,90,25,0.005,10000\n",
        {"columns": {"max_count": "cap"}},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_way_gives_the_same_plan_however_it_is_saved(read, name):
    text, flags = TABLES[name]
    events = read(text, **AIMS, **flags)
    assert events[0].items() >= PLAN.items() and events == read(BARE, **AIMS, **TABLES["flags"][1])
    assert decisions(play(events))[0].winner == "new"
    for how, save in SAVES.items():
        assert read(save(rows_of(text)), name="export", **AIMS, **flags) == events, how


def test_the_flags_as_they_are_typed_and_the_summary():
    flags = ["--goal=buy=increase", "--guardrail=refund=decrease", "--margin=refund=0.005", "--max-count=10000"]
    for traffic in (["control=75,new=25"], ["control=75%", "--traffic", "new=25%"]):
        assert fdrstream("run", "-", *flags, "--traffic", *traffic, input=BARE).stderr.splitlines() == [
            "read 1 experiment with 2 arms from 4 rows, to decide on each arm's own numbers",
            "columns: 'experiment' as experiment_id, 'variant' as variant, 'metric' as metric, 'users' as count, "
            "'conversions' as conversions",
            "control: 'control'",
            "goals: 'buy' to increase; guardrails: 'refund' to decrease",
            "traffic: 'control' 75, 'new' 25; margins: 'refund' 0.005; max_count: 10,000",
        ]


@pytest.mark.parametrize(
    "flags",
    [
        "--margin refund=1%",
        "--margin refund=-1",
        "--margin refund=nan",
        "--traffic 50/50",
        "--traffic a=0",
        "--traffic 3",
    ],
)
def test_a_wrong_flag(flags):
    assert_one_clear_line(fdrstream("run", "-", *flags.split(), input=BARE), flags.split()[0] + " takes")


SUMS = {"count": 900, "sum": 450.5, "sum_squares": 2000.0}


@pytest.mark.parametrize("second", ["denominator", "covariate"])
def test_sums_reach_the_engine_as_they_are_however_they_are_saved(read, second):
    numbers = SUMS | {f"{second}_sum": 700.0, f"{second}_sum_squares": 1500.25, "sum_products": 1200.0}
    cells = ",".join(map(str, numbers.values()))
    text = f"id,variant,{','.join(numbers)}\na,control,{cells}\na,new,{cells}\n"
    for name, save in SAVES.items():
        results = read(save(rows_of(text)), name="export", goals={"spend": "increase"})[1]["results"]
        assert results == [{"variant": arm, "metric": "spend"} | numbers for arm in ("control", "new")], name
    with pytest.raises(FdrstreamError, match="also needs sum_products"):
        read(text.replace("sum_products", "other"))


def test_an_uneven_split_is_pointed_out_and_a_wrong_one_leaves_only_that_test_undecided(read):
    text = BARE + BARE.partition("\n")[2].replace("cart", "menu").replace("10000", "30000")
    assert len(decisions(play(read(text, **AIMS)))) == 2
    assert read.warned("row 2: the arms' sizes are far from even", "--traffic")
    records = play(read(text, traffic={"": 1}, **AIMS))
    assert [each.experiment_id for each in decisions(records)] == ["menu"] and read.warned("row 2", "refused")
    assert notices(records)[0].message.startswith("sample ratio mismatch")


def test_a_column_called_traffic_must_be_confirmed_before_it_refuses_a_test(read):
    text = LONG.replace(",75,", ",25,")
    with pytest.raises(FdrstreamError, match=r"sample ratio mismatch.*--column traffic=traffic.*--column traffic="):
        read(text, **AIMS)
    assert decisions(play(read(text, columns={"traffic": "traffic"}, **AIMS))) == []
    assert len(decisions(play(read(text, columns={"traffic": ""}, **AIMS)))) == 1


@pytest.mark.parametrize("rows", ["", "menu,control,refund,9000,90\n", "menu,control,refund,,\nmenu,new,refund,,\n"])
def test_a_test_that_lacks_a_guardrail_gets_the_refusal_that_any_sender_would(read, rows):
    events = read(BARE + "menu,control,buy,9000,900\nmenu,new,buy,9000,1300\n" + rows, **AIMS)
    assert events[2]["guardrails"] == AIMS["guardrails"] and read.warned("row 6", "stays undecided")
    records = play(events)
    assert [each.experiment_id for each in decisions(records)] == ["cart"]
    assert [(each.code, "no row for 'new' on 'refund'" in each.message) for each in notices(records)] == [
        ("invalid", True)
    ]


def test_a_margin_on_a_goal_is_never_taken_in_silence(read):
    text = "id,variant,users,conversions,margin\na,control,90000,9000,0.01\na,new,90000,9000,0.01\n"
    assert decisions(play(read(text)))[0].do_no_harm and read.warned("only not much worse", "--column margin=")
    means = "id,variant,users,mean,sd,margin\na,control,9000,5,4,0.4\na,new,9000,5,4,0.4\n"
    with pytest.raises(FdrstreamError, match="--column margin=margin"):
        read(means)
    assert decisions(play(read(means, columns={"margin": "margin"})))[0].do_no_harm


@pytest.mark.parametrize(
    ("text", "flags", "phrases"),
    [
        (LONG.replace("1200,25,,10000", "1200,25,,9000"), {}, ("row 3", "'max_count'", "never changes")),
        (LONG.replace("0.005", "0.5%"), {}, ("percent", "own units")),
        (TABLES["metrics in headers"][0].replace("refund_margin", "margin"), {}, ("which metric", "METRIC_margin")),
        (BARE, {"margins": {"other": 0.1}}, ("--margin names 'other'", "'buy', 'refund'")),
        (BARE, {"margins": {"refund": 2.0}}, ("too large", "0.01")),
        (BARE, {"max_count": 50}, ("min_count",)),
        (BARE, {"max_count": 5000, "procedure": "ledger-top-up"}, ("sequential", "--max-count")),
    ],
)
def test_a_setting_that_cannot_be_used_is_named(read, text, flags, phrases):
    with pytest.raises(FdrstreamError) as error:
        read(text, **AIMS, **flags)
    assert all(phrase in str(error.value) for phrase in phrases), error.value
