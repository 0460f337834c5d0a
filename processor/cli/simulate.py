from __future__ import annotations

from dataclasses import asdict
from itertools import product
from math import isfinite
from pathlib import Path
from typing import Any

import click

from processor.cli.options import Decorator, configurations, parameters, set_option
from processor.cli.output import print_table, progress_bar, say, write_csv
from processor.common.errors import FdrstreamError


def _axis(flag: str, kind: click.IntRange | click.FloatRange, default: str, meaning: str) -> Decorator:
    """A setting that takes several values, with commas between."""

    def parse(context: click.Context, parameter: click.Parameter, text: str) -> list[float]:
        values = [kind.convert(part, parameter, context) for part in text.split(",")]
        if not all(map(isfinite, values)):
            raise click.BadParameter("must be a number")
        return list(dict.fromkeys(values))

    return click.option(flag, default=default, callback=parse, metavar="LIST", help=meaning)


def _draw_survey_levels(alpha: float, seed: int, folder: Path) -> Path:
    import numpy as np

    from processor.engine.events import Configuration, Event
    from processor.procedures.inputs import Design, Evidence
    from processor.study.comparison import compare
    from processor.study.plots import draw_traces, save
    from processor.study.presets import SURVEY_LEVELS, SURVEY_RULES
    from processor.study.simulated_stream import SimulatedStream

    simulated = SimulatedStream(SURVEY_LEVELS, np.random.default_rng(seed))
    events = [
        Event(stream="one run", experiment_id=str(n), body=Evidence(simulated.p_values[n]) if finishing else Design())
        for n, finishing in simulated.order
    ]
    traces, _ = compare(
        events, configurations=[Configuration(name, alpha) for name in SURVEY_RULES], progress=lambda done, total: None
    )
    return save(draw_traces(traces), folder / "levels.png")


def _write_results(rows: list[dict[str, Any]], folder: Path) -> Path:
    path = folder / "results.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        write_csv(list(rows[0]), (list(row.values()) for row in rows), file)
    return path


def _study_traffic(
    runs: int | None, tests: int | None, alpha: float, seed: int, cores: int | None, folder: Path
) -> None:
    from processor.study.study_plots import plot_traffic
    from processor.study.traffic_study import RUNS, TESTS, study_traffic

    configurations(("ledger",), alpha, {})  # Refuses a bad α.
    folder.mkdir(parents=True, exist_ok=True)
    with progress_bar("Simulating") as progress:
        used = study_traffic(
            runs=runs or RUNS, tests=tests or TESTS, alpha=alpha, seed=seed, progress=progress, cores=cores
        )
    rows = [asdict(each) for each in used]
    forms = {
        "world": "",
        "way": "",
        "traffic": ".2f",
        "at_most": ".2f",
        "real_wins": ".1f",
        "lift": ".0%",
        "fdr": ".1%",
    }
    print_table(
        tuple(forms), ([format(row[name], form) for name, form in forms.items()] for row in rows), text_columns=2
    )
    say("wrote " + ", ".join(map(str, [_write_results(rows, folder), *plot_traffic(used, alpha, folder)])))


@click.command("simulate")
@click.option(
    "--study",
    type=click.Choice(["survey", "overlap", "first-year", "choices", "traffic"]),
    help="One that the docs show.",
)
@click.option(
    "--procedure", "procedures", multiple=True, metavar="NAME", help="Default: ledger, lord++, saffron, addis, bh."
)
@_axis("--pi1", kind=click.FloatRange(0, 1), default="0.05,0.1,0.3", meaning="Shares of real effects.")
@_axis("--effect", kind=click.FloatRange(0, 30), default="3", meaning="Mean z-values of a real effect.")
@_axis(
    "--null-mean",
    kind=click.FloatRange(-30, 0),
    default="0",
    meaning="Mean z-values of a null. Below 0, nulls are conservative.",
)
@_axis("--overlap", kind=click.IntRange(1, 10**6), default="1", meaning="About how many tests are in flight.")
@_axis(
    "--correlation", kind=click.FloatRange(0, 1), default="0", meaning="Within a block, as from a shared control arm."
)
@_axis("--tests", kind=click.IntRange(1, 10**6), default="1000", meaning="Tests in a run.")
@_axis("--block", kind=click.IntRange(1, 10**5), default="10", meaning="Tests in a correlated block, and in a batch.")
@click.option("--runs", type=click.IntRange(2, 10**6), help="Runs for each row. Default: 100, or the study's own.")
@click.option("--alpha", type=float, default=0.05)
@set_option
@click.option("--seed", type=click.IntRange(0), default=1)
@click.option("--cores", type=click.IntRange(1, 1024), help="Default: all. The results are the same.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="simulation", help="For the table and plots."
)
def command(
    study: str | None,
    procedures: tuple[str, ...],
    runs: int | None,
    alpha: float,
    settings: tuple[str, ...],
    seed: int,
    cores: int | None,
    out: Path,
    **axes: list[Any],
) -> None:
    """Estimate power, FDR and traffic by simulation, as a table and as plots."""
    from processor.study.plots import AXES, plot_estimates
    from processor.study.presets import PRESETS, USUAL_RULES, Preset
    from processor.study.simulated_stream import Scenario
    from processor.study.simulation import Contender, Study, simulate
    from processor.study.study_plots import plot_choices, plot_first_year

    source = click.get_current_context().get_parameter_source
    given = {name for name in axes if source(name) != click.core.ParameterSource.DEFAULT}
    for name, values in axes.items():
        if study and name in given and (study, name) != ("traffic", "tests"):
            raise FdrstreamError(f"--study {study} fixes --{name.replace('_', '-')}; drop one of them")
        if name not in AXES and len(values) > 1:
            raise FdrstreamError(f"--{name} takes one value")
    if study == "traffic":
        if procedures or settings:
            raise FdrstreamError("--study traffic runs ledger at its defaults; drop --procedure and --set")
        tests = axes["tests"][0] if "tests" in given else None
        _study_traffic(runs=runs, tests=tests, alpha=alpha, seed=seed, cores=cores, folder=out)
        return
    grid = tuple(Scenario(**dict(zip(axes, values, strict=True))) for values in product(*axes.values()))
    plan = PRESETS[study] if study else Preset(scenarios=grid, procedures=USUAL_RULES, runs=100)
    chosen = configurations(procedures or plan.procedures, alpha, parameters(settings))
    out.mkdir(parents=True, exist_ok=True)
    variants = () if procedures else plan.variants
    work = Study(
        scenarios=plan.scenarios,
        contenders=[*map(Contender.plain, chosen), *(each.at(alpha) for each in variants)],
        runs=runs or plan.runs,
        seed=seed,
        least_tests=0 if runs else plan.least_tests,
    )
    with progress_bar("Simulating") as progress:
        estimates = simulate(work, progress, cores)
    rows = [each.row() for each in estimates]
    varying = [name for name in (*AXES, "tests", "patience") if len({row[name] for row in rows}) > 1]
    print_table(
        ("procedure", *varying, *plan.shown),
        (
            [row["procedure"], *(row[name] for name in varying), *(f"{row[name]:.4f}" for name in plan.shown)]
            for row in rows
        ),
    )
    plot = {"first-year": plot_first_year, "choices": plot_choices}.get(study or "", plot_estimates)
    written = [_write_results(rows, out), *plot(estimates, alpha, out)]
    if study == "survey":
        written.append(_draw_survey_levels(alpha, seed, out))
    say("wrote " + ", ".join(map(str, written)))
