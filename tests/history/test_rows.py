"""A row for each user, for each day, or for each day's running totals gives what the arms' own totals would."""

import gzip
import random
import resource
import statistics
from itertools import accumulate

import pytest

from processor.common.errors import FdrstreamError
from processor.history import source
from processor.history.bytes import decoding
from processor.history.experiments import repeated_users, user_totals
from tests.support.deployment import fdrstream
from tests.support.engine import decisions, finish, notices, play, start
from tests.support.plans import look
from tests.support.tables import SAVES, as_csv, compared, compared_rates, rows_of

UP = {"goals": {"": "increase"}}
MAY_20 = 1_747_699_200_000
DAY = 86_400_000


def draw_users(count, seed=1):
    """Each is an id, an experiment, an arm, whether they bought, their spend, their orders, and their earlier spend."""
    drawn = random.Random(seed)
    users = []
    for number in range(count):
        arm = ("control", "new")[number % 2]
        orders = drawn.choice([0, 0, 0, 1, 2] if arm == "control" else [0, 0, 1, 1, 2])
        spend = round(orders * drawn.uniform(5, 30), 2)
        before = round(spend / 2 + drawn.uniform(0, 9), 2)
        users.append([f"u{number}", ("café", "menu")[number // 2 % 2], arm, int(orders > 0), spend, orders, before])
    return users


USERS = draw_users(2400)
HEADER = ["user_id", "experiment", "variant", "converted", "spend", "baskets", "before"]
SPEND = {"goals": {"spend": "increase"}}


def users_table(users=USERS, header=HEADER):
    return as_csv([header, *users])


def column(place, arm, experiment="café"):
    return [user[place] for user in USERS if user[1:3] == [experiment, arm]]


def sums_of(arm, second=None, place=None):
    values = column(4, arm)
    sums = {"count": len(values), "sum": sum(values), "sum_squares": sum(each**2 for each in values)}
    if second:
        others = column(place, arm)
        sums[f"{second}_sum"] = sum(others)
        sums[f"{second}_sum_squares"] = sum(each**2 for each in others)
        sums["sum_products"] = sum(one * other for one, other in zip(values, others, strict=True))
    return {"variant": arm, "metric": "spend"} | sums


def test_users_give_the_formulas_rate_and_mean(read):
    rate, _ = decisions(play(read(users_table(), rows="per-user", **UP)))
    assert rate.p_value == pytest.approx(compared_rates(sum(column(3, "control")), sum(column(3, "new")), users=600))
    assert read.summary[0].startswith("read 2 experiments with 4 arms from 2,400 rows, one for each user")
    assert "'converted' as whether a user converted" in read.summary[1] and read.warned("'spend', 'baskets', 'before'")
    mean, _ = decisions(play(read(users_table(), rows="per-user", **SPEND)))
    arms = [column(4, arm) for arm in ("control", "new")]
    difference = statistics.mean(arms[1]) - statistics.mean(arms[0])
    assert mean.p_value == pytest.approx(compared(difference, list(map(statistics.variance, arms)), users=600))


@pytest.mark.parametrize(("second", "header"), [("denominator", "baskets"), ("covariate", "before")])
def test_users_give_the_sums_of_a_ratio_and_of_cuped(read, second, header):
    expected = [pytest.approx(sums_of(arm, second, HEADER.index(header))) for arm in ("control", "new")]
    assert read(users_table(), rows="per-user", columns={second: header}, **SPEND)[1]["results"] == expected
    renamed = [f"spend_{second}" if each == header else each for each in HEADER]
    assert read(users_table(header=renamed), rows="per-user", **SPEND)[1]["results"] == expected


@pytest.fixture
def small_parts(monkeypatch):
    """So that a small table is streamed, and added up in many parts."""
    monkeypatch.setattr(source, "BLOCK_BYTES", 4099)
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1021)
    monkeypatch.setattr(user_totals, "_ROWS_AT_ONCE", 97)


def test_users_give_the_same_events_however_they_are_saved_cut_or_ordered(read, request):
    flags = SPEND | {
        "rows": "per-user",
        "guardrails": {"converted": "increase"},
        "columns": {"spend_covariate": "before"},
    }
    events = read(users_table(), **flags)
    request.getfixturevalue("small_parts")
    for name, save in SAVES.items():
        assert read(save(rows_of(users_table())), name="export", **flags) == events, name
    shuffled = USERS[:1] + random.Random(2).sample(USERS[1:], len(USERS) - 1)
    assert read(users_table(shuffled) + "(2400 rows)\n", **flags) == events
    assert read(users_table() + "Total,,,1080,9,9,9\n", **flags) == events
    in_words = [[*user[:3], ("FALSE", "True")[user[3]], *user[4:]] for user in USERS]
    assert read(users_table(in_words).replace("\r\n", "\r").replace(",", " , "), **flags) == events


@pytest.mark.parametrize(
    ("last_row", "phrases"),
    [
        ("u9,café,new,0,0,0,0", ("rows 11 and 2402", "'u9'", "--column user=")),
        ("u8,café,new,0,0,0,0", ("rows 10 and 2402", "two arms")),
        ("x,café,new,0,,0,0", ("row 2402", "'spend'", "write 0")),
        ("x,café,new,0,lots,0,0", ("row 2402", "'lots' is not a number")),
        ("x,café,new,0,1e300,0,0", ("row 2402", "too large")),
        ("x,café,new,0,1,0,0,7", ("row 2402", "8 cells")),
        ('x,"café,new,0,1,0,0', ("row 2402", "quotes")),
        ("x,café,New,0,1,0,0", ("spell them alike",)),
        ("x,café,,0,1,0,0\ny,café,,0,1,0,0", ("row 2402", "name the arm")),
    ],
)
def test_a_bad_row_among_the_users_is_named(read, small_parts, last_row, phrases):
    with pytest.raises(FdrstreamError) as error:
        read(users_table() + last_row + "\n", rows="per-user", **SPEND)
    assert all(phrase in str(error.value) for phrase in phrases), error.value


def test_a_packed_table_of_users_that_is_cut_short_gives_no_verdict(read, small_parts):
    with pytest.raises(FdrstreamError, match="cut short"):
        read(gzip.compress(users_table().encode())[:-200], rows="per-user", **SPEND)


def test_a_sample_of_the_users_still_shows_that_rows_are_events(read, small_parts, monkeypatch):
    monkeypatch.setattr(repeated_users, "USERS_KEPT", 200)
    assert read(users_table(), rows="per-user", **SPEND)
    with pytest.raises(FdrstreamError, match="the same 'user_id'"):
        read(users_table(USERS + USERS[::10]), rows="per-user", **SPEND)
    assert read(users_table(USERS + USERS[::10]), rows="per-user", columns={"user": ""}, **SPEND)


def test_what_differs_between_users_says_nothing_of_their_test(read):
    more = [[*user, ("active", "closed")[number % 3 > 0], "2025-05-20", "pay"] for number, user in enumerate(USERS)]
    text = users_table(more, header=[*HEADER, "status", "start", "label.team"])
    events = read(text, rows="per-user", **UP)
    assert (len(decisions(play(events))), events[0]["time"], events[0]["labels"]) == (2, MAY_20, {"team": "pay"})
    assert read.warned("ignoring", "'status'")
    with pytest.raises(FdrstreamError, match="differs between the users"):
        read(text, rows="per-user", columns={"status": "status"}, **UP)


@pytest.mark.slow
def test_users_are_streamed_under_a_cap_on_memory(tmp_path):
    block = b"".join(b"%s,%d,%s\n" % (arm, n % 10 == 0, b"x" * 500) for n in range(1000) for arm in (b"control", b"b"))
    (tmp_path / "users.gz").write_bytes(gzip.compress(b"variant,converted,notes\n") + gzip.compress(block) * 600)
    cap = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**28,) * 2)}
    result = fdrstream("run", tmp_path / "users.gz", "--rows", "per-user", **cap)
    assert result.returncode == 0 and "from 1,200,000 rows" in result.stderr, result.stderr
    (tmp_path / "line.gz").write_bytes(
        gzip.compress(b"variant,converted\n" + block[:10]) + gzip.compress(b"0" * 2**20) * 9000
    )
    assert "line 2 has more than" in fdrstream("run", tmp_path / "line.gz", "--rows", "per-user", **cap).stderr


def days_table(numbers, header):
    """The users of café on days of unlike sizes, one of them with a single user and one with none."""
    rows = []
    for arm in ("control", "new"):
        values = list(zip(column(3, arm), column(4, arm), column(6, arm), strict=True))
        for day, (first, last) in enumerate([(0, 300), (300, 301), (301, 301), (301, 450), (450, 600)], 20):
            own = list(zip(*values[first:last], strict=True))
            rows.append(["café", f"2025-05-{day}", arm, last - first, *(numbers(*own) if own else [""] * len(header))])
    return as_csv([["experiment", "date", "variant", "users", *header], *rows])


def squares(values):
    return sum(each**2 for each in values)


DAILY = {
    "conversions": (days_table(lambda bought, *_: [sum(bought)], ["conversions"]), UP),
    "means": (
        days_table(
            lambda _, spend, __: [statistics.mean(spend), statistics.stdev(spend) if spend[1:] else ""], ["mean", "sd"]
        ),
        SPEND,
    ),
    "covariates": (
        days_table(
            lambda _, y, x: [sum(y), squares(y), sum(x), squares(x), sum(a * b for a, b in zip(x, y, strict=True))],
            ["sum", "sum_squares", "covariate_sum", "covariate_sum_squares", "sum_products"],
        ),
        SPEND | {"columns": {"covariate": "before"}},
    ),
}


@pytest.mark.parametrize("form", DAILY)
def test_days_add_up_to_what_their_users_give_however_they_are_saved(read, form):
    text, as_users = DAILY[form]
    events = read(text, rows="daily", goals=as_users["goals"])
    assert read.warnings == [] and events[0]["time"] == MAY_20
    (summed,), (whole, _) = decisions(play(events)), decisions(play(read(users_table(), rows="per-user", **as_users)))
    assert (summed.effect, summed.p_value) == pytest.approx((whole.effect, whole.p_value), rel=1e-9)
    for name, save in SAVES.items():
        saved = decisions(play(read(save(rows_of(text)), name="export", rows="daily", goals=as_users["goals"])))
        assert (saved[0].effect, saved[0].p_value) == pytest.approx((summed.effect, summed.p_value), rel=1e-12), name


DAYS = "day,variant,users,conversions\n1,control,500,50\n1,new,500,70\n2,control,300,20\n2,new,300,40\n"


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        (DAYS + "2,new,300,40\n", ("rows 5 and 6", "same period")),
        (DAYS + "3,new,300,\n", ("row 6", "'conversions'", "no total")),
        (DAYS + ",new,300,4\n", ("row 6", "'day'", "empty")),
        (DAYS + "3,new,-300,4\n", ("row 6", "below 0")),
        (DAYS.replace("day", "os") + "9,control,800,70\n9,new,800,110\n", ("row 6", "count twice")),
        ("id,day,effect,se\na,1,1,1\na,2,1,1\n", ("cannot be added up",)),
    ],
)
def test_days_that_have_no_true_total_are_refused(read, text, phrases):
    with pytest.raises(FdrstreamError) as error:
        read(text, rows="daily", **UP)
    assert all(phrase in str(error.value) for phrase in phrases), error.value


def test_a_total_under_the_days_is_skipped_and_days_that_only_grow_are_pointed_out(read):
    assert read(DAYS + "Total,control,800,70\nTotal,new,800,110\n", rows="daily", **UP) == read(
        DAYS, rows="daily", **UP
    )
    read(running_totals(), rows="daily", **UP)
    assert read.warned("--rows cumulative")


CONVERSIONS = {"café": ([100] * 6, [135] * 6), "menu": ([100] * 6, [100, 104, 96, 101, 99, 100])}


def totals_at(name, day):
    arms = zip(("control", "new"), CONVERSIONS[name], strict=True)
    return [
        {"variant": arm, "metric": "result", "count": 1000 * day, "conversions": list(accumulate(each))[day - 1]}
        for arm, each in arms
    ]


def running_totals(status=lambda name, day: None):
    rows = [
        [name, f"2025-05-{19 + day}", row["variant"], row["count"], row["conversions"], status(name, day)]
        for name in CONVERSIONS
        for day in range(1, 7)
        for row in totals_at(name, day)
    ]
    width = 6 if any(row[5] for row in rows) else 5
    return as_csv(row[:width] for row in [["experiment", "date", "variant", "users", "conversions", "status"], *rows])


def test_running_totals_are_looks_in_the_order_of_their_dates_however_they_are_saved(read):
    text = running_totals(lambda name, day: "stopped" if (name, day) == ("menu", 6) else "running")
    flags = UP | {"rows": "cumulative", "max_count": 9000}
    plan = {"goals": {"result": "increase"}, "variants": ("new",), "sequential": {"max_count": 9000}, "time": MAY_20}
    looks = [
        look(name, totals_at(name, day), "default", time=MAY_20 + DAY * (day - 1))
        for day in range(1, 7)
        for name in CONVERSIONS
    ]
    end = finish("menu", stream="default", results=totals_at("menu", 6), time=None)
    expected = [*(start(name, "default", **plan) for name in CONVERSIONS), *looks, {k: v for k, v in end.items() if v}]
    assert read(text, **flags) == expected and read.warnings == []
    header, *rows = rows_of(text)
    assert read(as_csv([header, *sorted(rows, key=lambda row: (row[0], -int(row[3])))]), **flags) == expected
    for name, save in SAVES.items():
        assert read(save(rows_of(text)), name="export", **flags) == expected, name


def test_a_test_with_looks_is_not_finished_for_want_of_a_status(read):
    events = read(running_totals(), rows="cumulative", max_count=9000, **UP)
    assert [(each.experiment_id, each.ended_by) for each in decisions(play(events))] == [("café", "win")]
    assert read.warned("2 tests left to run", "status stopped")


def test_with_no_max_count_only_the_last_totals_count(read):
    events = read(running_totals(), rows="cumulative", **UP)
    assert [each["type"][11:] for each in events] == ["started", "started", "finished", "finished"]  # They overlap.
    won, _ = decisions(play(events))
    assert won.p_value == pytest.approx(compared_rates(600, 810, users=6000)) and read.warned("--max-count N")


def test_a_latest_period_that_lacks_its_control_is_pointed_out(read):
    read(running_totals().replace("2025-05-25,control,6000,600", "2025-05-25,control,,"), rows="cumulative", **UP)
    assert read.warned("rows 2, 14", "latest period lacks")


def test_numbered_periods_run_in_the_order_of_their_numbers(read):
    rows = [
        [f"week {day * 3}", *list(row.values())[::2], row["conversions"]]
        for day in (4, 1, 3)
        for row in totals_at("menu", day)
    ]
    events = read(as_csv([["week", "variant", "users", "conversions"], *rows]), rows="cumulative", max_count=9000, **UP)
    assert [each["results"][0]["count"] for each in events[1:]] == [1000, 3000, 4000]


def test_a_look_that_is_out_of_step_holds_up_no_other_test(read):
    text = running_totals().replace("2025-05-23,new,4000,401", "2025-05-23,new,2990,300")
    records = play(read(text, rows="cumulative", max_count=9000, **UP))
    assert [each.experiment_id for each in notices(records) if each.is_refusal] == ["menu"]
    assert decisions(records)[0].winner == "new" and read.warned("row 20", "look is refused")


def test_a_platforms_own_estimates_serve_as_looks(read):
    text = "id,day,n,effect,se\na,1,1000,0.5,0.4\na,2,2000,0.6,0.3\n"
    results = [each["results"] for each in read(text, rows="cumulative", max_count=9000, **UP)[1:]]
    named = {"variant": "treatment", "metric": "result"}
    assert results[1] == [named | {"count": 2000, "effect": 0.6, "standard_error": 0.3}] and len(results) == 2
    with pytest.raises(FdrstreamError, match="smaller arm's count"):
        read(text.replace(",n,", ",x,"), rows="cumulative", max_count=9000, **UP)
