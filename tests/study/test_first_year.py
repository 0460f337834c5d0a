"""The first year's study, beside figures from a separate simulation of the same model."""

import csv
from dataclasses import replace

import pytest

from processor.engine.events import Configuration
from processor.study.simulated_stream import Scenario
from processor.study.simulation import Contender, Study, simulate
from tests.support.deployment import fdrstream

BOTH = [Contender.plain(Configuration(name, 0.05)) for name in ("ledger", "ledger-top-up")]
YOUNG = Scenario(tests=4000, overlap=1000)


def test_a_top_up_finds_more_in_a_young_stream():
    for estimate, share in zip(simulate(Study([YOUNG], BOTH, runs=12), cores=1), (0.71, 0.95), strict=True):
        assert estimate.of_bh == pytest.approx(share, abs=0.005 + 3 * estimate.of_bh_se)
        assert estimate.of_bh_se < 0.02 and estimate.fdr <= 0.05


def test_owners_who_hold_near_misses_back_break_only_the_top_up():
    ledger, top_up = simulate(Study([replace(YOUNG, effect=2, patience=1)], BOTH, runs=8), cores=1)
    assert ledger.fdr < 0.05 < top_up.fdr - 3 * top_up.fdr_se


@pytest.mark.long
def test_the_command_writes_the_table_and_the_plot(tmp_path):
    result = fdrstream("simulate", "--study", "first-year", "--procedure", "bh", "--runs", 2, "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    assert [row["of_bh"] for row in csv.DictReader((tmp_path / "results.csv").open())] == ["1.0"] * 12
    assert (tmp_path / "first-year.png").read_bytes().startswith(b"\x89PNG")
