"""Every name that means something is on its page, and every name on the page works."""

import re

import pytest

from processor.cli.compare import RECOMMENDED
from processor.history.columns import arm_names, header_names, measures, report_rows, roles, statuses
from processor.history.columns.spelling import plain
from processor.history.experiments import estimates
from tests.support.engine import ROOT, decisions, play
from tests.support.tables import as_csv

PAGE = (ROOT / "docs/columns.md").read_text(encoding="utf-8")


def names_in(text):
    return re.findall(r"`([^`]+)`", text)


def section(title):
    return PAGE.partition(f"\n## {title}\n")[2].partition("\n## ")[0]


def test_the_page_has_every_name_that_the_reader_knows():
    texts = [
        *header_names.ALIASES.values(),
        *header_names.LOOSE_ALIASES.values(),
        *(rank for ranks in roles.ROLE_SPELLINGS.values() for rank in ranks),
        *statuses.STATUSES.values(),
    ]
    known = [
        *" ".join(texts).split(),
        *(*header_names.OF_A_USER, *header_names.USER_ROLES, *header_names.PLAN_SETTINGS),
        *(*roles.DEEDS, *roles.AMOUNTS, *roles.FILLERS, *measures.NOT_IN_A_METRIC, *measures.NOT_AN_ARM),
        *(*arm_names.CONTROL_WORDS, *arm_names.ARM_WORDS, *arm_names.NO_ARMS, *report_rows.SUMMARIES),
        *(*estimates.EFFECT_WORDS, *estimates.EFFECT_QUALIFIERS),
    ]
    assert set(map(plain, known)) - set(map(plain, names_in(PAGE))) == set()


NUMBERS = {"count": 900, "conversions": 90, "rate": 0.1, "mean": 2, "variance": 4, "standard_deviation": 2}
NUMBERS |= {"standard_error": 0.1, "sum": 1800, "sum_squares": 9000, "sum_products": 1900}
NUMBERS |= {
    f"{second}_{name}": number
    for second in ("denominator", "covariate")
    for name, number in (("sum", 900), ("sum_squares", 1500))
}
FORMS = [
    *roles.FORMS,
    *(("sum", "sum_squares", f"{x}_sum", f"{x}_sum_squares", "sum_products") for x in ("denominator", "covariate")),
]
ROLES = [
    names_in(line)
    for line in section("An arm's numbers").partition("\n\nA header")[0].splitlines()
    if line.startswith("| `")
]


@pytest.mark.parametrize("names", ROLES, ids=lambda names: names[0])
def test_each_name_for_an_arms_number_works_as_a_header_and_in_a_flag(read, names):
    role = names[0]
    form = ("count", *next(form for form in FORMS if role in (*form, "count")))

    def table(header):
        rows = ([arm, *(NUMBERS[each] for each in form)] for arm in ("control", "new"))
        return as_csv([["variant", *(header if each == role else each for each in form)], *rows])

    events = read(table(role))
    assert len(decisions(play(events))) == 1
    for name in names:
        assert read(table(name)) == read(table("Ours"), columns={name: "Ours"}) == events, name


def test_each_name_for_a_field_is_that_field():
    for line in section("Fields").splitlines():
        if line.startswith("| `") and not line.startswith(("| `label", "| `effect", "| `margin")):
            field, *others = names_in("|".join(line.split("|")[1:3]))
            for name in (field, *others):
                rows = {"period": "daily", "user": "per-user"}.get(field, "totals")
                assert name.startswith(("--", "ARM", "cumulative")) or header_names.field_of(name, rows) == field, name


def test_compare_tries_the_rules_that_the_manual_recommends():
    table = (ROOT / "docs/choosing.md").read_text(encoding="utf-8").partition("\n\nChoose before")[0]
    named = {name for line in table.splitlines() if line.startswith("| ") for name in names_in(line.split("|")[2])}
    assert named - {"lag", "any_dependence"} == set(RECOMMENDED) - {"uncorrected"}
