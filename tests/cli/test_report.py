"""The page that `compare --report` writes, in a real browser."""

import json
from statistics import NormalDist

import pytest
from selenium.webdriver.common.by import By

from tests.support.deployment import assert_one_clear_line, fdrstream
from tests.support.tables import as_csv

HOSTILE = '<img src=x onerror="window.hacked=1"></td>{{ 7 * 7 }}$\\frac$'


@pytest.fixture
def report(browser, tmp_path):
    def report(table, *flags, name="history.csv"):
        (tmp_path / name).write_text(table)
        result = fdrstream("compare", tmp_path / name, "--report", tmp_path / "page.html", *flags)
        assert result.returncode == 0, result.stderr
        browser.get((tmp_path / "page.html").as_uri())
        return {each.get_attribute("id"): each.text for each in browser.find_elements(By.CSS_SELECTOR, ".figures b")}

    return report


def first_table(browser):
    rows = browser.find_element(By.TAG_NAME, "tbody").find_elements(By.TAG_NAME, "tr")
    return [[cell.text for cell in row.find_elements(By.TAG_NAME, "td")] for row in rows]


def test_it_shows_what_holds_up_and_what_that_costs(report, browser):
    figures = report("id,p\nclear,0.000\nweak,0.03\nnothing,0.512\n")
    assert [figures[name] for name in ("significant", "confirmed", "near-misses")] == ["2", "1", "1"]
    ((name, p_value, level),) = first_table(browser)
    assert (name, p_value) == ("weak", "0.03")
    z = NormalDist().inv_cdf
    factor = ((z(1 - float(level) / 2) + z(0.8)) / (z(0.975) + z(0.8))) ** 2  # Its level is the middle one.
    assert figures["users"] == f"{factor - 1:.0%} more"
    text = browser.find_element(By.TAG_NAME, "body").text
    assert all(phrase in text for phrase in ("cannot tell which results are false", "is rounded", "'p' as p_value"))
    assert browser.execute_script("return [...document.images].map(image => image.naturalWidth > 0)") == [True]
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_a_plan_passes_at_five_percent_as_a_usual_test_would(report, browser):
    table = "id,effect,p\nloss,-1,0.001\none side only,1,0.08\nweak,1,0.04\nclear,1,0.0001\n"
    figures = report(table, "--goal", "increase", "--procedure", "lond")
    assert [figures[name] for name in ("significant", "confirmed", "near-misses")] == ["2", "1", "1"]
    assert first_table(browser)[0][:5] == ["weak", "treatment", "+1", "0.04", "0.02"]
    assert first_table(browser)[0][-1] == "Not enough evidence that treatment helps."
    harmful = browser.find_element(By.ID, "harmful").get_attribute("textContent")
    assert "In this past test, treatment was clearly worse on" in harmful and "The 1 test in" in harmful


@pytest.mark.parametrize("losers", [5, 200])
def test_a_winner_has_its_expected_lift_beside_the_measured_one(report, browser, losers):
    noise = NormalDist(2000, 60)
    wins = {"lucky": 2200} | {f"null-{n}": round(noise.inv_cdf((n + 0.5) / losers)) for n in range(losers)}
    arms = [[name, arm, 20_000, each] for name, won in wins.items() for arm, each in (("control", 2000), ("new", won))]
    report(as_csv([["id", "variant", "users", "conversions"], *arms]), "--goal", "increase")
    accepted = browser.find_element(By.TAG_NAME, "details")
    accepted.click()
    cells = dict(
        zip(*([each.text for each in accepted.find_elements(By.TAG_NAME, tag)] for tag in ("th", "td")), strict=True)
    )
    assert cells["Measured lift"] == "+10%" and ("too few tests" in accepted.text) == (losers == 5)
    assert cells["Expected lift"] == "–" if losers == 5 else 0 < float(cells["Expected lift"].rstrip("%")) < 7


def test_users_text_stays_text(report, browser):
    header = ["id", "stream", "variant", "metric", "effect", "p", HOSTILE]
    table = as_csv([header, [HOSTILE, HOSTILE, HOSTILE, HOSTILE, 1, 0.03, 1], ["\u202eb", "s", "v", "m", 1, 0.03, 1]])
    report(table, "--goal", "increase", name="<img src=x>.csv")
    hostile, reordering = first_table(browser)
    assert (hostile[:3], reordering[1]) == ([HOSTILE] * 3, "\\u202eb")
    assert browser.execute_script("return [document.images.length, window.hacked]") == [1, None]
    assert "<img src=x>.csv" in browser.title and not browser.get_log("browser")


def test_what_cannot_be_reported(tmp_path):
    (history := tmp_path / "history.csv").write_text("id,e_value\na,30\n")
    assert_one_clear_line(fdrstream("compare", history, "--report", tmp_path / "page.html"), "default rule", "p_value")
    assert_one_clear_line(fdrstream("compare", history, "--report", history), "overwrite")


def running_totals(**lifts):
    """Ten days of 2,000 users in each arm. A lift is a function of the day."""
    rows = [["id", "date", "variant", "users", "conversions"]]
    for name, lift in lifts.items():
        for day in range(1, 11):
            bought = round(200 * sum(map(lift, range(1, day + 1))))
            rows += [
                [name, f"2025-03-{day:02}", *arm]
                for arm in (("control", 2000 * day, 200 * day), ("b", 2000 * day, bought))
            ]
    return as_csv(rows)


def test_it_shows_when_each_test_could_have_stopped_and_what_that_saves_and_costs(report, browser):
    table = running_totals(good=lambda _: 1.3, bad=lambda _: 0.7, late=lambda day: 0.97 if day < 5 else 1.25)
    looks = ("--rows", "cumulative", "--goal", "increase")
    # The first advice or verdict of each, from the engine's own records.
    progress = fdrstream(
        "run", "-", *looks, "--max-count", 20_000, "--updates", "--format", "jsonl", input=table
    ).stdout
    stops = {}
    for each in map(json.loads, progress.splitlines()):
        if "advice" in each and (each["advice"] != "continue" or each["outcome"]):
            stops.setdefault(each["experiment_id"], each["look"])
    figures = report(table, *looks)
    saved = sum(4000 * (10 - look) for look in stops.values())
    assert [figures[name] for name in ("stopped", "saved", "lost")] == ["3", f"{saved / 120_000:.0%}", "1"]
    rows = browser.find_elements(By.CSS_SELECTOR, "#stops tbody tr")
    shown = {
        cells[0].text: [each.text for each in cells[1:]]
        for cells in (row.find_elements(By.TAG_NAME, "td") for row in rows)
    }
    reasons = {"good": "it won", "bad": "it did harm", "late": "it was unlikely to win; this misses a win"}
    for name, look in stops.items():
        assert shown[name][0].endswith(f"look {look} of 10")
        assert shown[name][1:] == [reasons[name], f"{4000 * look:,}", "40,000", f"{1 - look / 10:.0%}"]
    assert "saved" not in report("id,p\na,0.5\n")
