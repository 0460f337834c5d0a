"""`simulate` against the survey's study, as onlineFDR 2.19.1 computes it with 2,000 runs a row."""

import csv
from math import hypot

import pytest

from processor.engine.events import Configuration
from processor.study.presets import PRESETS
from processor.study.simulation import Contender, Study, simulate
from tests.support.effort import draws
from tests.support.engine import FIXTURES


@pytest.mark.long
def test_power_and_fdr_agree_within_simulation_error():
    reference = {
        (float(row["pi1"]), row["procedure"]): row
        for row in csv.DictReader((FIXTURES / "survey_simulation.csv").open())
    }
    procedures, runs = sorted({name for _, name in reference}), draws(25)
    estimates = simulate(
        Study(PRESETS["survey"].scenarios, [Contender.plain(Configuration(name, 0.05)) for name in procedures], runs),
        cores=1,
    )
    assert len(estimates) == len(reference) == 56
    for estimate in estimates:
        row = reference[estimate.scenario.pi1, estimate.procedure]
        for measure in ("power", "fdr"):
            # The reference's errors are rounded to 1e-4, and are better known than those of a few runs.
            theirs = float(row[f"{measure}_se"]) + 5e-5
            error = hypot(theirs, max(getattr(estimate, f"{measure}_se"), theirs * (2000 / runs) ** 0.5))
            assert abs(getattr(estimate, measure) - float(row[measure])) < 4 * error, (estimate, row)
