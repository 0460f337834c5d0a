"""Unrelated columns and arms with misleading names never change a verdict. At most they get the table refused."""

import random
import re

from processor.common.errors import FdrstreamError
from tests.support.engine import decisions, play
from tests.support.tables import as_csv

DRAWS = 1200
WORDS = re.findall(
    r"\S+",
    """conversions conversion converted conv success rate ctr users visitors count n total sessions size mean avg sd
    variance var se sum value revenue cost clicks orders control variant test group treatment baseline reference version
    bucket outcome goal metric state status result winner p significance lift effect change traffic margin day week id
    name user""",
)
BESIDE = re.findall(r"\S+", "not non new returning expected assisted daily prior target per of value event all % ($)")
# A table means these when it has them, as docs/columns.md says. So they are no unrelated columns.
FIELDS = {"p", "status", "metric", "variant", "effect"}
NAMES = ["{}-panel", "volume {}", "{}_and_more", "no {}", "remote{}", "the-{}-room", "{} v2 beta", "{}s", "{}"]
ARM_WORDS = ["control", "Control", "baseline", "original", "ctrl", "holdout", "placebo", "total", "multiple"]


def draw_tests(drawn):
    """For each test, each arm's users, conversions, mean and spread."""

    def arm(lift):
        users = drawn.randrange(8900, 9100)
        return [users, round(users * (0.1 + lift / 50)), round(5 + lift / 3, 3), 4]

    lifts = [-1, 0, 0.2, 0.6, 1]
    return {
        f"t{n}": {"control": arm(0)}
        | {name: arm(drawn.choice(lifts)) for name in ("red", "blue")[: drawn.randint(1, 2)]}
        for n in range(drawn.randint(1, 4))
    }


def draw_table(drawn):
    """A header, rows, flags, and the place of the arms' names if cells have them."""
    tests = draw_tests(drawn)
    goal = drawn.choice([{"": "increase"}, {"signup": "increase"}])
    count = drawn.choice(["users", "visitors", "n"])
    match drawn.choice(["rates", "means", "metrics", "wide", "comparisons"]):
        case "rates":
            header = ["experiment", drawn.choice(["variant", "group"]), count, "conversions"]
            rows = [[test, arm, *numbers[:2]] for test, arms in tests.items() for arm, numbers in arms.items()]
        case "means":
            header = ["experiment", "arm", count, "mean", "sd"]
            rows = [[test, arm, n[0], *n[2:]] for test, arms in tests.items() for arm, n in arms.items()]
        case "metrics":
            header = ["test_name", "variant", "metric", count, "conversions"]
            rows = [
                [test, arm, metric, numbers[0], numbers[1] if metric == "signup" else 90]
                for test, arms in tests.items()
                for arm, numbers in arms.items()
                for metric in ("signup", "share")
            ]
        case "wide":
            header = ["experiment", "control_users", "control_conversions", "red_users", "red_conversions"]
            return header, [[test, *arms["control"][:2], *arms["red"][:2]] for test, arms in tests.items()], goal, None
        case _:
            header = ["experiment", "variant", "effect", "p_value"]
            rows = [
                [test, arm, numbers[2] - 5.01, round(drawn.choice([0.0001, 0.002, 0.9]) * drawn.random(), 9)]
                for test, arms in tests.items()
                for arm, numbers in list(arms.items())[1:]
            ]
    return header, rows, goal, 1


def draw_headers(drawn):
    """No two share a word: `mean_age` with `sd_age` is a metric, by a listed pattern."""
    count = drawn.randint(1, 3)
    pairs = zip(drawn.sample(WORDS, count), drawn.sample(BESIDE, count), strict=True)
    return {drawn.choice([one, f"{one}_{other}", f"{other} {one}".title(), f"{other} / {one}"]) for one, other in pairs}


def draw_cells(drawn):
    constant = drawn.choice(["web", "12", "0.4", "yes"])
    return drawn.choice(
        [
            lambda: drawn.randrange(2, 8000),
            lambda: drawn.randrange(10_000, 90_000),
            lambda: round(drawn.random(), 3),
            lambda: drawn.choice([0, 1]),
            lambda: drawn.choice(["winner", "loser", "control", "n/a", ""]),
            lambda: constant,
        ]
    )


def verdicts(events, names):
    """A winner is told by its effect and its name before it was renamed."""
    found = decisions(play(events))
    return [(each.outcome, each.p_value, each.effect, names.get(each.winner)) for each in found]


def test_the_verdicts_stay_or_it_refuses(read):
    refused = 0
    for seed in range(DRAWS):
        drawn = random.Random(seed)
        header, rows, goal, arms_at = draw_table(drawn)
        names = {arm: arm for arm in ("red", "blue")} if arms_at else {}
        expected = verdicts(read(as_csv([header, *rows]), goals=goal, keep_order=True), names)
        if arms_at and drawn.random() < 0.5:
            has_control = any(row[arms_at] == "control" for row in rows)
            word = drawn.choice(ARM_WORDS)
            # By themselves, these are a holdout, a total, or the control of a table that shows no other.
            is_listed = word in ("holdout", "total") or not has_control
            renamed = drawn.choice(NAMES[:-2] if is_listed else NAMES).format(word)
            names[renamed] = "red"
            rows = [[renamed if cell == "red" else cell for cell in row] for row in rows]
        for name in sorted(draw_headers(drawn) - FIELDS - set(header)):
            place, cells = drawn.randint(0, len(header)), draw_cells(drawn)
            header = [*header[:place], name, *header[place:]]
            rows = [[*row[:place], cells(), *row[place:]] for row in rows]
        try:
            events = read(text := as_csv([header, *rows]), goals=goal, keep_order=True)
        except FdrstreamError:
            refused += 1
            continue
        assert verdicts(events, names) == expected, f"seed {seed}:\n{text}{read.summary}"
    assert 0 < refused < DRAWS / 4
