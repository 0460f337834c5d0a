"""The study of traffic, against figures from a simulation that shares no code with it."""

import csv

import pytest

from processor.study.traffic_study import WORLDS, study_traffic
from tests.support.deployment import assert_one_clear_line, fdrstream

# Traffic, and the most traffic, for each way.
EXPECTED = {
    "usual": (1.0, 1.0),
    "usual, stops early": (0.57, 1.2),
    "ledger, fixed size": (1.6, 1.6),
    "ledger, open-ended": (2.45, 2.5),
    "ledger, stops early": (0.75, 1.9),
}


@pytest.mark.slow
@pytest.mark.long
def test_stopping_gives_the_guarantee_for_less_traffic():
    found = {
        each.way: each for each in study_traffic(runs=2, tests=2000, alpha=0.05, seed=1, worlds=WORLDS[:1], cores=1)
    }
    for way, expected in EXPECTED.items():
        assert (found[way].traffic, found[way].at_most) == pytest.approx(expected, rel=0.08), way
    ours, usual = found["ledger, stops early"], found["usual"]
    assert ours.traffic <= 0.8 and ours.fdr < 0.05 < usual.fdr
    assert ours.real_wins == pytest.approx(usual.real_wins, rel=0.03)


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_plot(tmp_path):
    result = fdrstream("simulate", "--study", "traffic", "--runs", 2, "--tests", 12, "--cores", 1, "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    rows = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    wins = {(row["world"], row["way"]): float(row["real_wins"]) for row in rows}
    assert len(wins) == len(result.stdout.splitlines()) - 1 == 15
    assert wins["slow", "usual"] == wins["as planned", "usual"]  # By its end, a slow gain has caught up.
    assert (tmp_path / "traffic.png").stat().st_size > 10_000


@pytest.mark.parametrize("flags", [("--procedure", "lond"), ("--set", "tau=0.8"), ("--overlap", 5)])
def test_a_flag_that_it_would_ignore_is_refused(flags, tmp_path):
    assert_one_clear_line(fdrstream("simulate", "--study", "traffic", *flags, "--out", tmp_path), flags[0])
