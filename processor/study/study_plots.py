"""The figures of the studies, which the general plot would not show well."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from processor.study.plots import label_axes, mark_target, new_panels, save, style_of, with_legend
from processor.study.simulation import SimulatedRates
from processor.study.traffic_study import TrafficUsed


def _draw_side_by_side(axes: Axes, estimates: Sequence[SimulatedRates], names: Sequence[str], measure: str) -> None:
    """`names` label the scenarios, in order."""
    procedures = list(dict.fromkeys(each.procedure for each in estimates))
    for number, procedure in enumerate(procedures):
        own = [each for each in estimates if each.procedure == procedure]
        shift = 0.14 * (number - (len(procedures) - 1) / 2)
        style = style_of(procedure, procedures)
        axes.errorbar(
            [place + shift for place in range(len(own))],
            [getattr(each, measure) for each in own],
            yerr=[2 * getattr(each, f"{measure}_se") for each in own],
            marker="os^Dv"[number % 5],
            capsize=2,
            linestyle="none",
            color=style["color"],
            label=style["label"],
        )
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.5, len(names) - 0.5)


def plot_first_year(estimates: Sequence[SimulatedRates], alpha: float, folder: Path) -> list[Path]:
    """A row for each size of effect: what is found, and what owners who wait do to the FDR. Bars are ±2 SE."""
    effects = list(dict.fromkeys(each.scenario.effect for each in estimates))
    figure, panels = new_panels(len(effects))
    for effect, (found, errors) in zip(effects, panels, strict=True):
        own = [each for each in estimates if each.scenario.effect == effect]
        honest = [each for each in own if not each.scenario.patience]
        sizes = dict.fromkeys(f"{each.scenario.tests:,} tests,\n{each.scenario.overlap:,} in flight" for each in honest)
        _draw_side_by_side(found, honest, names=list(sizes), measure="of_bh")
        label_axes(found, title=f"True discoveries (effect z = {effect:g})", x="", y="share of offline BH's")
        found.set_ylim(0, 1.1)
        found.yaxis.set_major_formatter(PercentFormatter(1))

        size = (own[-1].scenario.tests, own[-1].scenario.overlap)
        waiting = [each for each in own if (each.scenario.tests, each.scenario.overlap) == size]
        waits = dict.fromkeys(f"{each.scenario.patience:.0%}" for each in waiting)
        _draw_side_by_side(errors, waiting, names=list(waits), measure="fdr")
        title = f"If owners hold near misses back ({size[0]:,} tests, {size[1]:,} in flight)"
        label_axes(errors, title=title, x="longest wait, as a share of a test's length", y="false discovery rate")
        mark_target(errors, alpha, highest=max(each.fdr for each in waiting))
    return [save(with_legend(figure, legend_from=panels[0][0]), path=folder / "first-year.png")]


def plot_choices(estimates: Sequence[SimulatedRates], alpha: float, folder: Path) -> list[Path]:
    ranked = sorted(estimates, key=lambda each: each.power)
    figure = Figure(figsize=(8, 1 + 0.24 * len(ranked)), layout="constrained")
    axes = figure.subplots()
    axes.barh(
        [each.procedure for each in ranked],
        [each.power for each in ranked],
        xerr=[2 * each.power_se for each in ranked],
        color=["#0072B2" if each.procedure == "ledger" else "#B8C2CC" for each in ranked],
    )
    axes.margins(y=0.01)
    label_axes(axes, title=f"Power at α = {alpha:g}. The rules do not all control the same error rate", x="power", y="")
    return [save(figure, path=folder / "choices.png")]


def plot_traffic(used: Sequence[TrafficUsed], alpha: float, folder: Path) -> list[Path]:
    """A row for each world. Error bars are ±2 SE."""
    worlds = list(dict.fromkeys(each.world for each in used))
    figure = Figure(figsize=(11, 0.3 + 2.2 * len(worlds)), layout="constrained")
    panels = figure.subplots(len(worlds), 3, squeeze=False, sharex="col", sharey=True)
    for world, (traffic, wins, errors) in zip(worlds, panels, strict=True):
        own = [each for each in reversed(used) if each.world == world]
        ways = [each.way for each in own]
        colours = ["#0072B2" if each is own[0] else "#8A97A5" for each in own]
        traffic.barh(ways, [each.at_most for each in own], color="none", edgecolor="#8A97A5", linestyle=":")
        for axes, measure, form in (
            (traffic, "traffic", "{:.2f}"),
            (wins, "real_wins", "{:.0f}"),
            (errors, "fdr", "{:.1%}"),
        ):
            margins = [2 * getattr(each, f"{measure}_se") for each in own]
            bars = axes.barh(ways, [getattr(each, measure) for each in own], xerr=margins, color=colours)
            axes.bar_label(bars, fmt=form, padding=3, fontsize=9, bbox={"color": "white", "pad": 0.5})
            axes.margins(x=0.2)
        errors.axvline(alpha, color="black", linestyle="--", linewidth=1, zorder=0)
        errors.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        label_axes(traffic, title=f"Effects {world}: traffic", x="", y="")
        label_axes(wins, title="Real wins", x="", y="")
        label_axes(errors, title="False share of wins", x="", y="")
    traffic.set_xlabel("times the usual test's; dotted, if none stops")
    wins.set_xlabel("in 1,000 tests")
    errors.set_xlabel(f"FDR; dashed, α = {alpha:g}")
    return [save(figure, path=folder / "traffic.png")]
