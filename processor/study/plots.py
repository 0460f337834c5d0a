"""Figures of simulations and comparisons."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from io import BytesIO
from pathlib import Path
from statistics import median
from typing import Any, Final

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from processor.common.errors import FdrstreamError
from processor.common.text import printable
from processor.study.comparison import Trace
from processor.study.offline import OFFLINE_BH
from processor.study.presets import TUNED
from processor.study.simulation import SimulatedRates

MAX_PANEL_ROWS: Final = 6
AXES: Final = {
    "pi1": "share of real effects",
    "overlap": "tests in flight",
    "effect": "mean effect (z)",
    "null_mean": "mean of the nulls (z)",
    "correlation": "correlation within a block",
}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS: Final = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#8C6D31")
_USUAL: Final = ("ledger", "lord++", "saffron", "addis", "monotone-ai", "alpha-spending", "ledger-top-up")
_YARDSTICKS: Final[dict[str, dict[str, Any]]] = {
    OFFLINE_BH: {"color": "black", "linestyle": "--", "label": "offline BH"},
    "uncorrected": {"color": "grey", "linestyle": ":", "label": "uncorrected"},
}


def style_of(procedure: str, shown: Sequence[str]) -> dict[str, Any]:
    """A usual rule has the same colour in every figure."""
    if procedure in _YARDSTICKS:
        return _YARDSTICKS[procedure]
    if procedure.endswith(TUNED):
        return style_of(procedure.removesuffix(TUNED), shown) | {"linestyle": ":", "label": procedure}
    place = list(dict.fromkeys((*_USUAL, *(name for name in shown if name not in _YARDSTICKS)))).index(procedure)
    lap, colour = divmod(place, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": ("-", "-.", "--", ":")[lap % 4], "label": procedure}


def new_panels(rows: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 0.6 + 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, 2, squeeze=False)


def label_axes(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(printable(title)[:90], loc="left", fontsize=10, parse_math=False)
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def with_legend(figure: Figure, legend_from: Axes) -> Figure:
    handles, labels = legend_from.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 9), frameon=False, fontsize=9)
    return figure


def _write(figure: Figure, target: Path | BytesIO) -> None:
    with warnings.catch_warnings(action="ignore"):  # A stream's name may have letters that the font lacks.
        figure.savefig(target, dpi=110)


def as_png(figure: Figure) -> bytes:
    _write(figure, image := BytesIO())
    return image.getvalue()


def save(figure: Figure, path: Path) -> Path:
    try:
        _write(figure, path)
    except (OSError, ValueError) as error:
        raise FdrstreamError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    return path


def plot_estimates(estimates: Sequence[SimulatedRates], alpha: float, folder: Path) -> list[Path]:
    """Power and FDR along the setting with the most values, and a row for each mix of the others. Bars are ±2 SE."""
    values = {name: sorted({getattr(each.scenario, name) for each in estimates}) for name in AXES}
    across = max(values, key=lambda name: len(values[name]))
    rows: defaultdict[str, list[SimulatedRates]] = defaultdict(list)
    for each in estimates:
        settings = asdict(each.scenario)
        shown = (name for name in AXES if name != across and (len(values[name]) > 1 or name in ("pi1", "effect")))
        rows[", ".join(f"{name} {settings[name]:g}" for name in shown)].append(each)
    titles = list(rows)
    paths: list[Path] = []
    for first in range(0, len(titles), MAX_PANEL_ROWS):
        page = titles[first : first + MAX_PANEL_ROWS]
        figure, panels = new_panels(len(page))
        for title, (power, errors) in zip(page, panels, strict=True):
            for axes, measure, name in ((power, "power", "Power"), (errors, "fdr", "False discovery rate")):
                _draw_measure(axes, estimates=rows[title], across=across, measure=measure)
                label_axes(
                    axes, title=f"{name} ({title})", x=AXES[across] if len(values[across]) > 1 else "", y=name.lower()
                )
            mark_target(errors, alpha, max(each.fdr for each in rows[title]))
        suffix = f"-{len(paths) + 1}" if paths else ""
        paths.append(save(with_legend(figure, legend_from=panels[0][0]), path=folder / f"power-and-fdr{suffix}.png"))
    return paths


def _draw_measure(axes: Axes, estimates: list[SimulatedRates], across: str, measure: str) -> None:
    procedures = list(dict.fromkeys(each.procedure for each in estimates))
    single = len(estimates) == len(procedures)
    for place, procedure in enumerate(procedures):
        points = sorted(
            (
                place if single else getattr(each.scenario, across),
                getattr(each, measure),
                2 * getattr(each, f"{measure}_se"),
            )
            for each in estimates
            if each.procedure == procedure
        )
        x, y, error = zip(*points, strict=True)
        axes.errorbar(
            x, y, yerr=error, marker="o", markersize=7 if single else 3.5, capsize=2, **style_of(procedure, procedures)
        )
    if single:
        axes.set_xticks(range(len(procedures)), procedures, rotation=30, ha="right")
    elif across == "overlap":
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.set_ylim(bottom=0)


def mark_target(axes: Axes, alpha: float, highest: float) -> None:
    axes.axhline(alpha, color="firebrick", linewidth=1)
    axes.annotate(
        f"target {alpha:g}",
        (0.99, alpha),
        xycoords=("axes fraction", "data"),
        ha="right",
        va="bottom",
        color="firebrick",
    )
    if highest > 3 * alpha:  # Keeps the controlled rules apart beneath an uncontrolled one.
        axes.set_yscale("symlog", linthresh=alpha)
        axes.set_yticks(
            [tick for tick in (0, alpha / 5, alpha / 2, alpha, 2 * alpha, 5 * alpha, 10 * alpha) if tick <= 1]
        )
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(0, max(highest, alpha) * 1.25)


def _typical_levels(trace: Trace, run: int) -> list[tuple[float, float]]:
    """Medians over runs of tests, since on a long stream one rule's spikes would hide the others."""
    runs: defaultdict[int, list[float]] = defaultdict(list)
    for index, level in sorted(trace.levels.items()):
        runs[(index - 1) // run].append(level)
    return [(number * run + (run + 1) / 2, level) for number, found in runs.items() if (level := median(found)) > 0]


def draw_traces(traces: Sequence[Trace]) -> Figure:
    """Levels and discoveries over time, for the longest streams."""
    lengths = {each.stream: each.tests for each in traces}
    streams = sorted(lengths, key=lambda stream: -lengths[stream])[:MAX_PANEL_ROWS]
    procedures = list(dict.fromkeys(each.procedure for each in traces))
    figure, panels = new_panels(len(streams))
    for stream, (levels, discoveries) in zip(streams, panels, strict=True):
        run = 1 if lengths[stream] <= 500 else lengths[stream] // 100
        for each in (each for each in traces if each.stream == stream):
            style = style_of(each.procedure, procedures)
            found = len(each.discovered)
            if each.procedure == OFFLINE_BH:
                discoveries.axhline(found, linewidth=1, **style)
                continue
            points = _typical_levels(each, run)
            levels.plot(
                [index for index, _ in points], [level for _, level in points], linewidth=0.9, alpha=0.85, **style
            )
            discoveries.step([0, *each.discovered_at, each.tests], [*range(found + 1), found], where="post", **style)
        levels.set_yscale("log")
        for axis in (levels.xaxis, discoveries.xaxis, discoveries.yaxis):
            axis.set_major_locator(MaxNLocator(8, integer=True))
        label_axes(
            levels,
            title=f"Levels in {stream}",
            x="test, in order of starting",
            y="level" if run == 1 else f"median level of {run:,} tests",
        )
        label_axes(discoveries, title=f"Discoveries in {stream}", x="tests started", y="discoveries so far")
    return with_legend(figure, legend_from=panels[0][1])
