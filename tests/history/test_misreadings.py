"""Tables that invite a wrong reading give the right verdict or a refusal, and each refusal's advice leads on."""

import json
import os
import re
import shlex
import zipfile
from io import BytesIO
from pathlib import Path

import openpyxl
import pytest

from processor.common.errors import FdrstreamError
from tests.support.deployment import fdrstream
from tests.support.engine import decisions, play
from tests.support.tables import SAVES, as_workbook, as_zip, compared, compared_rates, rows_of

UP = {"goals": {"": "increase"}}
WIN = ("new", compared_rates(800, 990, users=8000))
TIE = (None, compared_rates(800, 810, users=8000))
LOWER_MEAN = (None, compared(-0.5, [16, 16], users=8000))


def table(header, control, variant, arms=("control", "new")):
    """The arms' users are 8,000 each."""
    return f"experiment,variant,users,{header}\ncart,{arms[0]},8000,{control}\ncart,{arms[1]},8000,{variant}\n"


def verdict_of(events):
    (decision,) = decisions(play(events))
    return decision.winner, pytest.approx(decision.p_value, rel=1e-6)


TWO_FORMS = table("conversions,per_user,spread", "800,6.5,4", "990,6,4")
# Each has its flags, its winner and p-value, and what a warning must name.
READ_RIGHTLY = {
    "flags name the mean": (
        TWO_FORMS,
        UP | {"columns": {"mean": "per_user", "sd": "spread"}},
        LOWER_MEAN,
        "'conversions'",
    ),
    "a flag names the rate": (
        table("conversions,share", "800,0.1", "990,0.10125"),
        UP | {"columns": {"rate": "share"}},
        TIE,
        "'conversions'",
    ),
    "a flag names the count": (table("n,conversions", "9,800", "7,990"), UP | {"columns": {"n": "users"}}, WIN, "'n'"),
    "two forms that agree": (table("conversions,mean,sd", "800,0.1,0.3", "990,0.12,0.33"), UP, WIN, "'mean'"),
    "percent in a header": (table("CVR (%)", "0.25", "0.5"), UP, (None, compared_rates(20, 40, users=8000)), "rate"),
    "percent as a word": (table("conversion_pct", "10", "10.125"), UP, TIE, "rate"),
    "per mille": (table("rate (‰)", "100", "101.25"), UP, TIE, "rate"),
    "a share beside the counts": (table("conversions,Users %", "800,50", "810,50"), UP, TIE, "'Users %'"),
    **{
        header: (table(f"conversions,{header}", "800,4000", "810,5000"), UP, TIE, repr(header))
        for header in ("conversion_value", "conversions_value", "All conv.", "Conversions ($)", "bounce_rate")
    },
    **{
        header: (table(f"conversions,{header}", "800,7200", "990,7010"), UP, WIN, repr(header))
        for header in ("Not Converted", "non_conversions", "no_conversions", "Cost / conv.", "cost_per_conversions")
    },
    "an event's name": (table("conversions,conversion_event", "800,buy", "990,buy"), UP, WIN, "'conversion_event'"),
    "an outcome": (table("conversions,outcome", "800,loser", "990,winner"), UP, WIN, "'outcome'"),
    "a state": (table("conversions,state", "800,Ohio", "990,Ohio"), UP, WIN, "'state'"),
    "visits called traffic": (table("conversions,traffic", "800,51000", "990,12000"), UP, WIN, "'traffic'"),
    "a source called traffic": (table("conversions,traffic", "800,paid", "990,paid"), UP, WIN, "'traffic'"),
    "profit called margin": (table("conversions,margin", "800,0.011", "810,0.012"), UP, TIE, "'margin'"),
    **{
        arm: (table("conversions", 800, 810) + f"cart,{arm},8000,1200\n", UP, TIE, repr(arm))
        for arm in ("$multiple", "__multiple__", "(not set)", "holdout", "holdout-12", "Control 2", "control_b")
    },
    "an arm to ignore": (
        table("conversions", 800, 810) + "cart,staff,80,70\n",
        UP | {"ignored_arms": ("Staff",)},
        TIE,
        None,
    ),
    **{
        arm: (table("conversions", 800, 990, arms=(arm, "new")), UP, WIN, None)
        for arm in ("Control group", "A (control)", "0: Original", "Old page [baseline]", "holdout", "CTRL")
    },
    **{
        arm: (table("conversions", 800, 990, arms=("control", arm)), UP, (arm, WIN[1]), None)
        for arm in ("cruise-control", "Cart total", "original photos", "control_2")
    },
    **{
        header: (table(f"mean,{header}", "6.5,0.04472135955", "6,0.04472135955"), UP, LOWER_MEAN, None)
        for header in ("std_error", "Std. Err.", "sem")
    },
    "a flag names the error": (
        table("mean,e", "6.5,0.04472135955", "6,0.04472135955"),
        UP | {"columns": {"standard_error": "e"}},
        LOWER_MEAN,
        None,
    ),
    "sums": (table("sum,sum_squares", "52000,465984", "48000,415984"), UP, LOWER_MEAN, None),
}


@pytest.mark.parametrize("kind", READ_RIGHTLY)
def test_each_kind_gives_the_formulas_verdict_however_it_is_saved(read, kind):
    text, flags, verdict, named = READ_RIGHTLY[kind]
    events = read(text, **flags)
    assert verdict_of(events) == verdict
    assert read.warned(named) if named else not read.warnings
    for name, save in SAVES.items():
        assert read(save(rows_of(text)), name="export", **flags) == events, name


def test_a_percent_header_counts_for_p_values_and_once_in_a_workbook(read):
    assert read("id,p-value (%)\na,0.5\n")[1]["p_value"] == 0.005
    book = openpyxl.load_workbook(BytesIO(as_workbook(rows_of(table("CVR (%)", 0.1, 0.10125)))))
    for cell in ("D2", "D3"):
        book.active[cell].number_format = "0.00%"
    book.save(saved := BytesIO())
    assert verdict_of(read(saved.getvalue(), **UP)) == TIE


def test_an_end_with_no_time_on_the_day_of_the_start(read):
    started, finished = read("id,start,end,p\na,2025-03-04 15:00,2025-03-04,0.5\n", timezone="Asia/Tokyo")
    assert finished["time"] - started["time"] == 9 * 3_600_000 - 1
    with pytest.raises(FdrstreamError, match="before the start"):
        read("id,start,end,p\na,2025-03-04 15:00,2025-03-04 09:00,0.5\n")


def test_arms_that_are_left_out_do_not_win_on_their_p_values(read):
    events = read("id,variant,p\na,control,\na,new,0.25\na,$multiple,0.00001\na,holdout,0.00001\nb,holdout-3,0.00001\n")
    assert [each["p_value"] for each in events if "p_value" in each] == [0.25]


def with_formulas(stored, asks_for_calculation, column="p"):
    book = zipfile.ZipFile(
        BytesIO(as_workbook([["id", column, "e" if column == "p" else "p"], ["a", "=1-0.75", "0.5"]]))
    )
    files = {name: book.read(name) for name in book.namelist()}
    files["xl/worksheets/sheet1.xml"] = re.sub(rb"<v ?/>|<v></v>", stored, files["xl/worksheets/sheet1.xml"])
    if not asks_for_calculation:
        files["xl/workbook.xml"] = files["xl/workbook.xml"].replace(b'fullCalcOnLoad="1"', b"")
    return as_zip(files)


def test_a_formula_counts_only_once_it_was_calculated(read):
    for stored in (b"<v>0</v>", b"<v/>"):
        with pytest.raises(FdrstreamError, match="1 formula with no calculated result: B2; open it"):
            read(with_formulas(stored, asks_for_calculation=True))
    assert read(with_formulas(b"<v>0.25</v>", asks_for_calculation=True))[1]["p_value"] == 0.25
    assert read(with_formulas(b"<v>0</v>", asks_for_calculation=False))[1]["p_value"] == 0.5  # A rounded 0.
    assert read(with_formulas(b"<v>0</v>", asks_for_calculation=True, column="notes"))[1]["p_value"] == 0.5


def wide(header, *rows):
    return f"{header},control_users,control_conversions,new_users,new_conversions\n" + "".join(
        f"{row}\n" for row in rows
    )


USERS = "".join(
    f"{n},{arm},{int(n % 8000 < bought)}\n"
    for start, arm, bought in ((0, "control", 800), (8000, "new", 990))
    for n in range(start, start + 8000)
)
# Each has its flags, the phrases of its refusal, the advice to take in turn, and the verdict that must come of that.
REFUSED = {
    "two forms": (
        table("conversions,mean,sd", "800,6.5,4", "990,6,4"),
        "--goal increase",
        ["two forms"],
        ["--column mean=mean"],
        LOWER_MEAN,
    ),
    "two spreads": (
        table("mean,var,sd", "6.5,0.01,4", "6,0.02,4"),
        "--goal increase",
        ["two forms"],
        ["--column standard_deviation=sd"],
        LOWER_MEAN,
    ),
    "two counts": (
        table("visitors,conversions", "900,800", "1900,990"),
        "--goal increase",
        ["'users' and 'visitors'"],
        ["--column count=users"],
        WIN,
    ),
    "conversions called revenue": (
        TWO_FORMS,
        "--goal revenue=increase",
        ["'revenue'", "'conversions'"],
        ["--column mean=per_user --column standard_deviation=spread"],
        LOWER_MEAN,
    ),
    "a total called by its goal": (
        table("revenue", 4000, 5000),
        "--goal revenue=increase",
        ["sounds like an amount"],
        [],
        None,
    ),
    "half of a mean": (
        TWO_FORMS,
        "--goal increase --column mean=per_user",
        ["'per_user' needs its spread"],
        ["--column standard_deviation=spread"],
        LOWER_MEAN,
    ),
    "half of the goal's mean": (
        table("conversions,basket_mean,s", "800,6.5,4", "990,6,4"),
        "--goal basket=increase",
        ["'basket_mean'"],
        ["--column basket_standard_deviation=s"],
        LOWER_MEAN,
    ),
    "a sum alone": (
        table("sum,squares", "52000,465984", "48000,415984"),
        "--goal increase",
        ["no variance"],
        ["--column sum_squares=squares"],
        LOWER_MEAN,
    ),
    "a breakdown": (
        table("conversions,assisted_conversions", "800,100", "810,400"),
        "--goal increase",
        ["'assisted_conversions'"],
        ["--column assisted_conversions="],
        TIE,
    ),
    "a mark on an arm with an effect": (
        "id,variant,effect,p,control\ncart,new,1,0.0001,1\ncart,other,1,0.5,0\n",
        "--goal increase",
        ["has an effect for 'new'"],
        ["--column baseline="],
        ("new", 0.0001),
    ),
    "an id that joins tests": (
        "id,test_name,effect,p\nann,cart,1,0.0002\nann,menu,1,\n",
        "--goal increase",
        ["'id' and 'test_name'"],
        ["--column experiment_id=test_name"],
        None,
    ),
    "mixed units": (table("mean (%),sd", "10,0.3", "10.1,0.3"), "--goal increase", ["one unit"], [], None),
    "a flag against a name": (
        table("conversions", 800, 990),
        "--goal increase --control new",
        ["'cart' has 'control'"],
        ["--control control --control new"],
        WIN,
    ),
    "a variant with a control's name": (
        table("conversions", 800, 990, arms=("old", "baseline")),
        "--goal increase --control old",
        ["'baseline'"],
        ["--keep-arm baseline"],
        ("baseline", WIN[1]),
    ),
    "a column against a name": (
        table("conversions,reference", "800,0", "990,1"),
        "--goal increase",
        ["baseline column"],
        ["--control control --control new"],
        WIN,
    ),
    "two names for a control": (
        table("conversions", 800, 990, arms=("control", "original")),
        "--goal increase",
        ["which arm"],
        ["--control control", "--keep-arm original"],
        ("original", WIN[1]),
    ),
    "control as a word": (
        table("conversions", 800, 990, arms=("old", "remote-control")),
        "--goal increase",
        ["which arm"],
        ["--control old"],
        ("remote-control", WIN[1]),
    ),
    "two spellings": (
        table("metric,conversions", "buy,800", "buy,990") + "cart,Control,8000,quit,80\ncart,new,8000,quit,80\n",
        "--goal increase --control control",
        ["spell them alike"],
        [],
        None,
    ),
    "two columns of arms": (
        "arm,group,users,conversions\nb,control,8000,800\ncontrol,new,8000,990\n",
        "--goal increase",
        ["'arm' and 'group'"],
        ["--column variant=group"],
        WIN,
    ),
    "ids of rows": (
        "id,experiment,variant,effect,p\n1,cart,new,1,0.0001\n2,cart,other,1,0.5\n",
        "--goal increase",
        ["'id' and 'experiment'"],
        ["--column experiment_id=experiment"],
        ("new", 0.0001),
    ),
    "a word for the effect": (
        "id,price_change,gain,p\ncart,5,-1,0.0002\n",
        "--goal increase",
        ["--column effect="],
        ["--column effect=gain"],
        (None, 0.9999),
    ),
    "two effects": (
        "id,change,lift,p\ncart,5,-1,0.0002\n",
        "--goal increase",
        ["signs differ"],
        ["--column effect=lift"],
        (None, 0.9999),
    ),
    "running totals": (
        wide("date", "2025-03-14,4000,400,4000,520", "2025-03-15,8000,800,8000,990"),
        "--goal increase",
        ["'date'"],
        ["--rows cumulative"],
        WIN,
    ),
    "running totals with a name": (
        wide("test_name,day", "cart,1,4000,400,4000,520", "cart,2,8000,800,8000,990"),
        "--goal increase",
        ["'day'"],
        ["--rows cumulative"],
        WIN,
    ),
    "running totals with no dates": (
        wide("notes", *(f",{n * 2000},{n * 200},{n * 2000},{n * 200 + 190}" for n in range(1, 5))),
        "--goal increase",
        ["grow"],
        ["--rows cumulative"],
        WIN,
    ),
    "segments": (
        wide("device", "phone,5000,400,3000,520", "desktop,3000,400,5000,470"),
        "--goal increase",
        ["'device'"],
        ["--rows daily"],
        WIN,
    ),
    "days": (
        "day,arm,users,conversions\n1,control,5000,500\n1,new,5000,600\n2,control,1000,100\n2,new,1000,90\n3,control,2000,200\n3,new,2000,300\n",
        "--goal increase",
        ["'day'"],
        ["--rows daily"],
        WIN,
    ),
    "days as running totals": (
        "day,arm,users,conversions\n1,control,5000,500\n1,new,5000,600\n2,control,3000,300\n2,new,3000,390\n",
        "--goal increase --rows cumulative --max-count 90000",
        ["never fall"],
        ["--rows daily"],
        None,
    ),
    "days and segments": (
        "day,os,arm,users,conversions\n1,ios,control,5000,500\n1,ios,new,5000,600\n1,web,control,3000,300\n1,web,new,3000,390\n",
        "--goal increase --rows daily",
        ["same period"],
        ["--column period="],
        WIN,
    ),
    "users": ("user_id,variant,converted\n" + USERS, "--goal increase", ["each arm"], ["--rows per-user"], WIN),
    "users with other headers": (
        "who,side,bought\n" + USERS,
        "",
        ["'who, side, bought'"],
        ["--rows per-user", "--goal bought=increase", "--column variant=side"],
        WIN,
    ),
    "totals as users": (
        table("conversions", 800, 990),
        "--goal increase --rows per-user",
        ["leave out --rows"],
        [],
        None,
    ),
    "unknown headers": (
        "Report\nSide,Traffic,Leads\ncontrol,8000,800\nnew,8000,990\n",
        "--goal increase",
        ["'Side, Traffic, Leads'"],
        ["--column count=Traffic", "--column conversions=Leads", "--column variant=Side"],
        WIN,
    ),
    "arms as columns": (
        "Measure,Control,New\nVisitors,8000,8000\nConversions,800,990\n",
        "--goal increase",
        ["each arm is a column"],
        [],
        None,
    ),
    "a margin on every row of a goal": (
        table("conversions,margin", "800,0.3", "810,0.3"),
        "--goal increase",
        ["only not much worse"],
        ["--column margin="],
        TIE,
    ),
    "no weight for an arm": (
        table("conversions", 800, 990),
        "--goal increase --traffic control=1",
        ["'new'"],
        ["--traffic even"],
        WIN,
    ),
}


def is_advised(flags, message):
    """Each flag is in the message as it is, or with HEADER in place of the header that the user knows."""
    words = shlex.split(flags)
    for flag, value in zip(words[::2], words[1::2], strict=True):
        left, _, right = value.partition("=")
        forms = (value, f"{left}=HEADER", f"HEADER={right}")
        if not any(re.search(rf"{flag} {re.escape(form)}(?![\w=])", message) for form in forms):
            return False
    return True


def run(text, flags):
    result = fdrstream("run", "-", "--format", "jsonl", *shlex.split(flags), input=text)
    found = [
        each for each in map(json.loads, result.stdout.splitlines()) if "discoveries" in each and "outcome" in each
    ]
    return result.returncode, found, result.stderr.splitlines()[-1]


@pytest.mark.parametrize("kind", REFUSED)
def test_a_refusal_names_the_cause_and_its_advice_gives_the_right_verdict(kind):
    text, flags, phrases, steps, verdict = REFUSED[kind]
    status, found, message = run(text, flags)
    assert (status, found) == (2, []) and all(phrase in message for phrase in phrases), message
    for step in steps:
        assert is_advised(step, message), message
        flags += f" {step}"
        status, found, message = run(text, flags)
    assert status == (0 if steps else 2), message
    if verdict:
        assert [(each["winner"], each["p_value"]) for each in found] == [
            (verdict[0], pytest.approx(verdict[1], rel=1e-6))
        ]


def offers_in(message):
    """Each run of flags that can be passed as it stands."""
    runs = re.findall(r"(?:--[a-z-]+ (?:'[^']*'|[^\s;,)]+) ?)+", message.partition("; ")[2])
    return [each.strip() for each in runs if not re.search(r"HEADER|METRIC|ARM=|\band$", each)]


@pytest.mark.parametrize("kind", REFUSED)
def test_no_advice_loops(kind):
    text, flags, *_ = REFUSED[kind]

    def follow(flags, heard):
        status, _, message = run(text, flags)
        assert status in (0, 2) and message not in heard, (flags, message)
        if status == 2 and "leave out --" not in message:
            assert len(heard) < 5
            for offer in offers_in(message):
                follow(f"{flags} {offer}", [*heard, message])

    follow(flags, [])


@pytest.mark.parametrize("command", ["run", "compare", "publish", "demo"])
def test_every_command_refuses_alike(command):
    text, flags, phrases, *_ = REFUSED["running totals"]
    result = fdrstream(command, "-", *shlex.split(flags), input=text)
    assert result.returncode == 2 and "--rows cumulative" in result.stderr and phrases[0] in result.stderr


def test_tables_shaped_like_public_exports():
    if not (folder := os.environ.get("FDRSTREAM_TEST_TABLES")):
        pytest.skip("set FDRSTREAM_TEST_TABLES to the folder that CONTRIBUTING.md describes")
    for name, expected in json.loads((Path(folder) / "expected.json").read_text()).items():
        result = fdrstream("run", Path(folder) / name, "--format", "jsonl", *expected["flags"])
        assert not any(advice in result.stderr for advice in expected.get("message_must_not_advise", ())), name
        if result.returncode:
            phrases = expected.get("refused_naming") or expected["or_refused_naming"]
            assert result.returncode == 2 and all(phrase in result.stderr for phrase in phrases), name
            if "decisions" not in expected or not (offers := offers_in(result.stderr.splitlines()[-1])):
                continue
            result = fdrstream(
                "run", Path(folder) / name, "--format", "jsonl", *expected["flags"], *shlex.split(offers[0])
            )
        found = [
            each for each in map(json.loads, result.stdout.splitlines()) if "discoveries" in each and "outcome" in each
        ]
        for decision, due in zip(found, expected["decisions"], strict=True):
            assert decision["experiment_id"] == (due["experiment_id"] or decision["experiment_id"]), name
            assert (decision["outcome"], decision.get("winner")) == (due["outcome"], due["winner"]), name
            assert decision["p_value"] == pytest.approx(due["p_value"], rel=1e-3), name
