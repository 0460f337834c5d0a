"""A history's p-values never look stronger than they are, and a test that still runs is not ended."""

import random

import pytest

from processor.common.errors import FdrstreamError
from tests.support.engine import decisions, finish, play, start
from tests.support.tables import AS_TEXT, SAVES, rows_of


def p_values(events):
    return {each["experiment_id"]: each.get("p_value") for each in events if not each["type"].endswith("started")}


def kinds(events):
    return [f"{each['experiment_id']} {each['type'].removeprefix('experiment-')}" for each in events]


# Each has its p-values, and what it must warn of.
KINDS = {
    "several rows": (
        "id,metric,p\na,x,0.004\na,y,0.001\na,z,0.5\nb,x,0.7\nb,y,0.6\nc,x,0.25\n",
        {"a": 0.003, "b": 1, "c": 0.25},
        "several rows",
    ),
    "the control's row": ("id,variant,p\na,control,\na,b,0.002\na,c,\n", {"a": 0.004}, "several rows"),
    "rounded": ("id,p\na,0.000\nb,0.250\nc,0.013\n", {"a": 0.0005, "b": 0.25, "c": 0.013}, "rounded"),
    "rounded, with zeros dropped": ("id,p\na,0\nb,0.5\nc,0.0125\n", {"a": 5e-5, "b": 0.5, "c": 0.0125}, "rounded"),
    "rounded percentages": ("id,p\na,0.0%\nb,12.5%\n", {"a": 0.0005, "b": 0.125}, "rounded"),
    "stars": ("id,p\na,0.001**\nb,0.04 *\nc,0.3 (ns)\n", {"a": 0.001, "b": 0.04, "c": 0.3}, "marks"),
    "bounds": (
        "id,p\na,<.001\nb,p < 2e-16\nc,> 0.05\nd,<=0.01\ne,n.s.\n",
        {"a": 0.001, "b": 2e-16, "c": 1, "d": 0.01, "e": 1},
        "'< x'",
    ),
    "missing": ("id,p\na,NULL\nb,\\N\nc,nan\nd,#N/A\ne,0.5\n", dict.fromkeys("abcd") | {"e": 0.5}, "abandoned"),
    "furniture": (
        "id,p,effect\n,,% points\na,0.125,(0.5)\nSubtotal,,1\nb,0.25,1.5\nGrand total,,1\n",
        {"a": 0.125, "b": 0.25},
        "units and a total",
    ),
    "a dash for a unit": ("id,p,effect\n,0-1,-\na,0.125,0.5\n", {"a": 0.125}, "units"),
    "a loss": ("id,effect,p\na,-0.5,0.001\nb,-0.5,0.5\n", {"a": 0.001, "b": 0.5}, "--goal increase"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_read_and_announced_however_it_is_saved(read, kind):
    text, expected, phrase = KINDS[kind]
    for name, save in AS_TEXT.items():
        assert p_values(read(save(rows_of(text)), name="export")) == pytest.approx(expected), name
        assert read.warned("row", phrase), name


@pytest.mark.parametrize("save", SAVES)
def test_a_zero_stays_one_only_among_exact_values(read, save):
    assert p_values(read(SAVES[save](rows_of("id,p\na,0.0\nb,0.4391027718123\n"))))["a"] == 0
    assert p_values(read(SAVES[save](rows_of("id,p\na,0.0\nb,0.439\n"))))["a"] == 0.0005


def test_rounding_makes_no_discovery_that_the_exact_values_would_not(read):
    drawn = random.Random(3)
    exact = [drawn.random() for _ in range(6000)]
    texts = ["p\n" + "".join(f"{p:{form}}\n" for p in exact) for form in (".3f", "")]
    assert "\n0.000\n" in texts[0]
    found = [{each.index for each in decisions(play(read(text))) if each.outcome == "discovery"} for text in texts]
    assert found[0] <= found[1]


def test_an_accountants_brackets_are_a_minus(read):
    assert read("id,p,effect\na,0.5,(0.25)\n")[1] == finish("a", 0.5, "default", effect=-0.25)


def sorted_table(count, column="p", step=1):
    return f"id,{column}\n" + "".join(f"t{n},{n / 100}\n" for n in range(1, count + 1)[::step])


@pytest.mark.parametrize("step", [1, -1])
def test_a_table_in_the_order_of_its_results_is_refused(read, step):
    assert len(read(sorted_table(7, step=step))) == 14
    for name, save in SAVES.items():
        with pytest.raises(FdrstreamError, match=r"--keep-order.*--shuffle"):
            read(save(rows_of(sorted_table(8, step=step))), name=name.replace("/", ""))
    assert list(p_values(read(sorted_table(8, step=step), keep_order=True))) == [f"t{n}" for n in range(1, 9)][::step]


def test_one_short_sorted_stream_among_very_many_is_chance(read):
    drawn = random.Random(1)
    others = "".join(f"s{n // 8},{drawn.random()}\n" for n in range(8 * 200))
    assert read("stream,p\n" + others + "".join(f"odd,{n / 100}\n" for n in range(1, 9)))
    with pytest.raises(FdrstreamError, match="row 1602"):
        read("stream,p\n" + others + "".join(f"odd,{n / 100}\n" for n in range(1, 13)))


def test_a_shuffle_depends_on_its_seed_and_not_on_the_files_order(read):
    one, reverse, other = (read(sorted_table(30, step=step), shuffle=seed) for step, seed in ((1, 1), (-1, 1), (1, 2)))
    assert one == reverse != other
    assert p_values(one) == p_values(other) and list(p_values(one).values()) != sorted(p_values(one).values())


def test_sorted_counts_and_sorted_ties_are_refused_and_dates_settle_it(read):
    counts = "id,control_n,control_conversions,variant_n,variant_conversions\n"
    with pytest.raises(FdrstreamError, match="--shuffle"):
        read(counts + "".join(f"t{n},900,90,900,{150 - 5 * n}\n" for n in range(9)))
    with pytest.raises(FdrstreamError, match="--shuffle"):
        read("date,p\n" + "".join(f"2025-01-01,0.{n}\n" for n in range(1, 10)))
    assert len(read("date,p\n" + "".join(f"2025-01-0{4 * n % 9 + 1},0.{n}\n" for n in range(1, 10)))) == 18


@pytest.mark.parametrize(
    ("cells", "expected", "phrase"),
    [
        (",2025-01-20,,", ["b started"], "still running"),
        ("running,2025-01-20,,0.0001", ["b started"], "interim result is left out"),
        (",2025-01-20,2999-01-01,0.0001", ["b started"], "interim result is left out"),
        ("In progress,2025-01-20,2025-01-21,0.0001", ["b started"], "interim result is left out"),
        ("stopped,2025-01-20,,", ["b started", "b abandoned"], "abandoned"),
        ("cancelled,2025-01-20,2025-01-21,0.0001", ["b started", "b abandoned"], "--column status="),
        (",2025-01-20,ongoing,0.0001", ["b started"], "interim result is left out"),
        ("draft,,,", [], "not started"),
        (",2999-01-01,,", [], "not started"),
    ],
)
def test_only_a_test_that_has_ended_is_ended(read, cells, expected, phrase):
    events = read(f"id,status,start,end,p\na,done,2025-01-13,2025-01-14,0.5\nb,{cells}\n")
    assert kinds(events) == ["a started", "a finished", *expected]
    assert read.warned("row 3", phrase)


def test_an_unknown_status_is_pointed_out(read):
    assert kinds(read("id,status,p\na,baking,0.5\n")) == ["a started", "a finished"]
    assert read.warned("row 2", "'baking'", "taken as ended")


def test_a_zero_in_scientific_notation_is_not_rounded(read):
    assert p_values(read("id,p\na,0.00E+00\nb,4.32E-01\n")) == {"a": 0, "b": 0.432}


def test_a_backfill_marks_all_but_what_still_runs(read):
    events = read("id,start,end,p\na,2025-01-13,2025-01-14,0.5\nb,2025-01-20,,\n", backfill=True)
    assert [each.get("backfill") for each in events if each["type"].endswith("started")] == [True, None]


@pytest.mark.parametrize("header", ["experiment_name", "Test name", "name", '""', "Unnamed: 0", "trackingKey"])
def test_names_are_the_ids(read, header):
    assert read(f"{header},p\nbig,0.5\nsmall,0.25\n")[::2] == [start("big", "default"), start("small", "default")]


def test_an_id_that_is_spelt_in_two_ways_is_pointed_out(read):
    assert p_values(read("id,metric,p\ncart,x,0.5\nCart,y,0.25\n")) == {"cart": 0.5, "Cart": 0.25}
    assert read.warned("'cart' and 'Cart'")


def test_names_that_repeat_are_not_taken_for_ids(read):
    assert list(p_values(read("name,p\nbig,0.5\nbig,0.25\n"))) == ["tests-1", "tests-2"]
    assert read.warned("--column experiment_id=name")
