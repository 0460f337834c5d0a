"""The manual's code runs and prints what it shows, and its links and file names lead somewhere."""

import io
import re
import sqlite3
from contextlib import redirect_stdout

import numpy as np
import pytest

from tests.support.engine import ROOT
from tests.support.margins import sums_of
from tests.support.users import draw_users

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    """Each block of Python, and the block of text that follows it, if one does."""
    pattern = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    return re.findall(pattern, (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def printed_by(code, scope):
    with redirect_stdout(io.StringIO()) as output:
        exec(code, scope)
    return output.getvalue()


@pytest.mark.parametrize(
    ("page", "least"),
    [("docs/tutorial.md", 5), ("docs/margins.md", 3), ("docs/sums.md", 1), ("docs/corrections.md", 1)],
)
def test_a_page_prints_what_it_shows(page, least):
    blocks, scope = python_blocks(page), {}
    assert len(blocks) >= least
    for code, shown in blocks:
        assert printed_by(code, scope) == shown


def test_the_queries_give_the_rows_of_a_ratio_and_of_cuped():
    users = draw_users(np.random.default_rng(1), count=50)
    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    database.execute("CREATE TABLE users (variant, revenue, orders, revenue_before)")
    database.executemany("INSERT INTO users VALUES ('blue', ?, ?, ?)", zip(*users.values(), strict=True))
    queries = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/sums.md").read_text(encoding="utf-8"), re.DOTALL)
    for query, role in zip(queries, ("denominator", "covariate"), strict=True):
        expected = {"variant": "blue"} | sums_of(users["revenue"], users[role], role)
        assert dict(database.execute(query).fetchone()) == pytest.approx(expected)
    database.close()


@pytest.mark.parametrize(
    ("page", "last_line"),
    [
        ("README.md", "stop-harm"),
        ("docs/stopping.md", "treatment"),
        ("docs/integrating.md", "ship treatment of new-ranking"),
    ],
)
def test_the_snippets_that_need_a_worker(deployment, monkeypatch, page, last_line):
    deployment.worker()
    for name, value in deployment.environment.items():
        monkeypatch.setenv(name, value)
    printed = [printed_by(code.replace('"localhost:9092"', ""), {}) for code, _ in python_blocks(page)]
    assert printed[-1].splitlines()[-1] == last_line


def test_the_snippet_on_sizing():
    ((code, _),) = python_blocks("docs/experiments.md")
    assert printed_by(code, {}).splitlines()[0] == re.search(r"\)  # (\d+)", code)[1]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(((?!https?:)[^)\s]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\((\w+\.md)\)", (ROOT / "docs/README.md").read_text(encoding="utf-8")))
    assert listed == {page.name for page in (ROOT / "docs").glob("*.md")} - {"README.md"}


def test_the_architecture_page_names_real_files():
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    assert len(names) > 20
    assert [name for name in names if not (ROOT / "processor" / name).exists() and not (ROOT / name).exists()] == []
