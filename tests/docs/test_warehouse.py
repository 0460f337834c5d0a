"""The page's SQL and its command, run each day on a warehouse that grows, against totals that are worked out here."""

import json
import random
import re
import subprocess
from datetime import date, timedelta
from typing import NamedTuple

import pytest

from tests.support import warehouses
from tests.support.deployment import CLEAN_ENVIRONMENT, assert_same_but_for_rounding, fdrstream
from tests.support.engine import ROOT, decisions, finish, play, start
from tests.support.plans import look

PAGE = (ROOT / "docs/warehouse.md").read_text(encoding="utf-8")
VIEW, QUERY = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)
(COMMAND,) = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
(SHOWN,) = re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)
READERS = {"postgresql": COMMAND.partition(" | ")[0], "duckdb": re.search(r"`(duckdb .*?)`", PAGE)[1]}
FIRST_DAY = date(2025, 3, 1)
DAYS = (0, 2, 7, 8, 8, 9, 11, 12, 13)  # Some are missed, and one is run twice.
SHOWN_ON = 9
USERS_A_DAY = 300
MAX_COUNT = 3000
SCHEMA = """
CREATE TABLE arms (experiment text, variant text, traffic_weight int, max_count int, started_at date,
                   finished_at date);
CREATE TABLE exposures (experiment text, variant text, user_id int, exposed_on date);
CREATE TABLE orders (user_id int, ordered_on date, amount numeric(12, 2));
"""


class Test(NamedTuple):
    __test__ = False
    name: str
    begins: int
    lift: float
    stopped: int | None = None


TESTS = [Test("one-click", 0, 1.8), Test("pop-up", 0, 0.55, stopped=11), Test("banner", 2, 1.0)]
ARMS = ("control", "new")


def draw_users():
    """Each is a test, an arm, a day, and orders as their days and amounts. Some orders lie outside both windows."""
    drawn = random.Random(4)
    users = []
    for test in TESTS:
        for day in range(test.begins, max(DAYS) + 1):
            for arm in ARMS * USERS_A_DAY:
                appetite = drawn.choice([0.1, 0.4])
                lift = test.lift if arm == "new" else 1
                days = [day + n for n in (-29, -20, -3, 0, 4, 7) if drawn.random() < appetite * (lift if n >= 0 else 1)]
                users.append((test, arm, day, [(each, drawn.randrange(20, 200) / 4) for each in days]))
    return users


USERS = draw_users()


def day_of(number):
    return f"DATE '{FIRST_DAY + timedelta(number)}'"


def growth(after, today):
    """The SQL that adds what happened between two runs."""
    arms = [
        f"('{t.name}', '{arm}', 50, {MAX_COUNT}, {day_of(t.begins)}, NULL)"
        for t in TESTS
        for arm in ARMS
        if after < t.begins <= today
    ]
    exposures = [
        f"('{t.name}', '{arm}', {n}, {day_of(day)})" for n, (t, arm, day, _) in enumerate(USERS) if after < day <= today
    ]
    orders = [
        f"({n}, {day_of(day)}, {amount})"
        for n, user in enumerate(USERS)
        for day, amount in user[3]
        if after < day <= today
    ]
    added = {"arms": arms, "exposures": exposures, "orders": orders}
    stops = [
        f"UPDATE arms SET finished_at = {day_of(today)} WHERE experiment = '{t.name}';"
        for t in TESTS
        if after < (t.stopped or -99) <= today
    ]
    return "".join(
        [*(f"INSERT INTO {name} VALUES {', '.join(rows)};\n" for name, rows in added.items() if rows), *stops]
    )


def totals(test, arm, today):
    """Each metric's numbers, from their definitions."""
    users = [(day, orders) for own, its_arm, day, orders in USERS if (own, its_arm) == (test, arm) and day + 7 <= today]
    during = [[amount for when, amount in orders if day <= when < day + 7] for day, orders in users]
    before = [sum(amount for when, amount in orders if day - 28 <= when < day) for day, orders in users]
    revenue, orders = [sum(each) for each in during], [len(each) for each in during]

    def sums(values, prefix=""):
        return {f"{prefix}sum": sum(values), f"{prefix}sum_squares": sum(each**2 for each in values)}

    def with_second(prefix, values):
        products = sum(one * two for one, two in zip(revenue, values, strict=True))
        return sums(revenue) | sums(values, prefix) | {"sum_products": products}

    metrics = {
        "basket": with_second("denominator_", orders),
        "frequency": sums(orders),
        "purchase": {"conversions": sum(map(bool, orders))},
        "revenue": with_second("covariate_", before),
    }
    return [
        {"variant": arm, "metric": name, "count": len(users), **numbers} for name, numbers in metrics.items() if users
    ]


def sent_once(days, goals, guardrails):
    events = []
    plan = {"goals": goals, "guardrails": guardrails, "variants": ["new"], "traffic": dict.fromkeys(ARMS, 50)}
    started = set()
    for today in sorted(set(days)):
        time = 1_740_787_200_000 + 86_400_000 * today
        running = [each for each in TESTS if each.begins <= today <= (each.stopped or today)]
        results = {
            each: [row for arm in ARMS for row in totals(each, arm, today) if row["metric"] in goals | guardrails]
            for each in running
        }
        for each in running:
            if each not in started:
                began = time - 86_400_000 * (today - each.begins)
                events.append(start(each.name, "checkout", time=began, sequential={"max_count": MAX_COUNT}, **plan))
        started.update(running)
        events += [look(each.name, rows, "checkout") | {"time": time} for each, rows in results.items() if rows]
        events += [
            finish(each.name, None, "checkout", results=results[each], time=time)
            for each in running
            if each.stopped == today
        ]
    return events


def advice_in(records):
    looks = (each for each in records if each.topic == "updates")
    return sorted((each.experiment_id, each.look, each.time, each.advice, f"{each.p_value:.9g}") for each in looks)


@pytest.mark.long
@pytest.mark.parametrize("database", READERS)
def test_each_day_gives_the_records_of_sending_each_look_once(deployment, tmp_path, database):
    deployment.worker().wait_until_ready()
    command = COMMAND.replace(READERS["postgresql"], READERS[database])
    with getattr(warehouses, database)(tmp_path) as (execute, variables):

        def shell(line):
            environment = CLEAN_ENVIRONMENT | deployment.environment | variables
            return subprocess.run(line, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)

        execute(SCHEMA)
        printed = []
        for after, today in zip((-99, *DAYS), DAYS, strict=False):
            view, query = (sql.replace("current_date", day_of(today)) for sql in (VIEW, QUERY))
            execute(f"{growth(after, today)}\nDROP VIEW IF EXISTS user_totals; {view}")
            (tmp_path / "looks.sql").write_text(query)
            result = shell(command)
            assert result.returncode == 0 and "warning" not in result.stderr, result.stderr
            printed.append(result.stdout)
        last_table = shell(READERS[database]).stdout
        (tmp_path / "looks.sql").write_text("SELECT nothing FROM nowhere;")
        assert shell(command).returncode == 2

    once = play(sent_once(DAYS, {"revenue": "increase"}, {"purchase": "increase"}), with_updates=True)
    assert {each.experiment_id: each.outcome for each in decisions(once)} == {
        "one-click": "discovery",
        "pop-up": "no-discovery",
    }
    assert_same_but_for_rounding(deployment.records(), once)
    assert advice_in(deployment.records()) == advice_in(once)
    assert printed[3] == printed[4] and printed[DAYS.index(SHOWN_ON)] == SHOWN

    every_metric = fdrstream(
        "run", "-", "--rows", "cumulative", "--goal", "increase", "--format", "jsonl", "--updates", input=last_table
    )
    banner = next(line for line in every_metric.stdout.splitlines() if '"banner"' in line and '"advice"' in line)
    goals = dict.fromkeys(("basket", "frequency", "purchase", "revenue"), "increase")
    (expected,) = (
        each
        for each in play(sent_once(DAYS[-1:], goals, {}), with_updates=True)
        if each.experiment_id == "banner" and each.topic == "updates"
    )
    assert [each["z"] for each in json.loads(banner)["comparisons"]] == pytest.approx(
        [each.z for each in expected.comparisons]
    )
