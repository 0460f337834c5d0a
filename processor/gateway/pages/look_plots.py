"""A test's looks, plotted against the lines at which it wins, is hopeless or does harm."""

from collections.abc import Callable, Sequence
from math import isfinite
from typing import Any, Final, NamedTuple

from processor.common.text import printable
from processor.engine.records import Progress
from processor.inference.advice import LookComparison
from processor.inference.boundaries import futile_from, futile_z, harmful_z, winning_z
from processor.inference.plan import Plan
from processor.outcomes.names import Names, short_names

MOST_PLOTS: Final = 8
MOST_VARIANTS: Final = 6
_LINE_POINTS: Final = 100
_LONGEST_NAME: Final = 24
_ROOM_TO_GO_ON: Final = 1.15


class LookPlot(NamedTuple):
    metric: str
    is_goal: bool
    has_margin: bool
    figures: dict[str, Any]


def _line(z_at: Callable[[float], float], until: float, begins_at: float = 0.0) -> list[tuple[float, float]]:
    steps = (until * step / _LINE_POINTS for step in range(1, _LINE_POINTS + 1))
    points = ((100 * progress, z_at(progress)) for progress in sorted({*steps, begins_at or until}))
    return [(percent, round(z, 3)) for percent, z in points if isfinite(z)]


def _lines_to_pass(plan: Plan | None, comparison: LookComparison, level: float, until: float) -> dict[str, Any]:
    """Only the plan says which kind of test it is, and among how many its level is shared."""
    if not (plan and plan.sequential and level and (comparison.is_goal or comparison.margin)):
        return {}
    has_max_count = plan.sequential.max_count is not None
    share = level / plan.chances_of(comparison.metric)
    to_pass = _line(lambda progress: winning_z(progress, share, has_max_count), until)
    lines = {"safe" if comparison.margin else "wins": to_pass}
    if comparison.is_goal:
        lines["futile"] = _line(
            lambda progress: futile_z(min(progress, 1.0), share, has_max_count),
            until,
            begins_at=futile_from(has_max_count),
        )
    return lines


def plots_of(looks: Sequence[Progress], plan: Plan | None, names: Names) -> list[LookPlot]:
    """One for each metric, goals first. A look with too few users to be judged is left out."""
    by_metric: dict[str, dict[str, list[LookComparison]]] = {}
    for look in looks:
        for each in look.comparisons if look.usable else ():
            by_metric.setdefault(each.metric, {}).setdefault(each.variant, []).append(each)
    if not by_metric:
        return []
    reached = max(each.progress for look in looks for each in look.comparisons)
    has_an_end = bool(plan and plan.sequential and plan.sequential.max_count)
    until = max(1.0, reached) if has_an_end else max(1.0, reached) * _ROOM_TO_GO_ON
    harm = {"harm": _line(lambda progress: harmful_z(progress, metrics=len(by_metric)), until)}
    plots = []
    for metric, by_variant in list(by_metric.items())[:MOST_PLOTS]:
        shown = dict(list(by_variant.items())[:MOST_VARIANTS])
        labels = short_names([printable(names.variant(name)) for name in shown], most=_LONGEST_NAME)
        variants = [
            {"name": label, "points": [(100 * each.progress, each.z) for each in series]}
            for label, series in zip(labels, shown.values(), strict=True)
        ]
        first = next(iter(shown.values()))[0]
        lines = harm | _lines_to_pass(plan, first, level=looks[-1].level, until=until)
        figures = {"kind": "looks", "until": 100 * until, "variants": variants, "lines": lines}
        plots.append(LookPlot(metric=metric, is_goal=first.is_goal, has_margin=bool(first.margin), figures=figures))
    return plots
