"""What the wins add up to, how many of them may be false, and what stopping has saved."""

from collections.abc import Callable
from typing import Any, Final, NamedTuple

from processor.gateway.model.impact_queries import Win, stopping_in, wins_in
from processor.gateway.pages.base import SECONDS_FOR_A_FIT, Page, address
from processor.gateway.pages.filter_form import read_filters
from processor.gateway.v1.calls import LABEL_PREFIX, Call
from processor.gateway.v1.impact import note_on
from processor.gateway.v1.totals import counted_streams, has_no_control, totals_of
from processor.gateway.win_sums import MetricWins, WinSum, by_metric, quarter_of
from processor.impact.lift_totals import WHAT_A_SUM_SUPPOSES

_METRICS_IN_FULL: Final = 4
_MOST_METRICS: Final = 100
_MOST_GROUPS: Final = 40
_POINTS: Final = 60
_FILTERS: Final = ("stream", "label", "value", "decided_from", "decided_through")


class ImpactRow(NamedTuple):
    name: str
    found: WinSum
    note: str | None = None


class MetricImpact(NamedTuple):
    """Only the metrics with the most wins have groups and a plot."""

    metric: str
    row: ImpactRow
    groups: list[ImpactRow]
    more_groups: int
    plot: dict[str, Any] | None


def _plot(wins: MetricWins) -> dict[str, Any] | None:
    """In percent."""
    points = wins.over_time(most_points=_POINTS)
    if len({time for time, _ in points}) < 2:
        return None
    latest = dict(points)  # Wins can share a moment.
    rows = [[time, *(each if each is None else 100 * each for each in total)] for time, total in latest.items()]
    return {"kind": "impact", "points": rows}


def _grouping(by: str) -> Callable[[Win], str]:
    if by.startswith(LABEL_PREFIX):
        return lambda win: win.label or "No such label"
    return (lambda win: win.stream) if by == "stream" else quarter_of


def _impacts(call: Call, metrics: dict[str, MetricWins], by: str, in_full: int) -> list[MetricImpact]:
    impacts = []
    for place, (metric, wins) in enumerate(list(metrics.items())[:_MOST_METRICS]):
        whole = wins.whole()
        groups = [ImpactRow(*each) for each in wins.sums(by=_grouping(by)).items()] if place < in_full else []
        if by == "quarter":
            groups.reverse()
        else:
            groups.sort(key=lambda group: (-(group.found.total.expected or group.found.total.measured), group.name))
        impact = MetricImpact(
            metric=metric,
            row=ImpactRow(metric, whole, note=note_on(whole, reads_changelog=call.backend.follower.reads_changelog)),
            groups=groups[:_MOST_GROUPS],
            more_groups=len(groups[_MOST_GROUPS:]),
            plot=_plot(wins) if place < in_full else None,
        )
        impacts.append(impact)
    return impacts


def impact_page(call: Call) -> Page:
    backend = call.backend
    form = read_filters(call, *_FILTERS)
    groupings = {"quarter": "Quarter", "stream": "Stream"} | {LABEL_PREFIX + name: name for name in form.labels}
    by = call.request.query.get("by", "").encode(errors="replace").decode()
    if by.startswith(LABEL_PREFIX):
        groupings.setdefault(by, by.removeprefix(LABEL_PREFIX))
    by = by if by in groupings else "quarter"
    values: dict[str, Any] = {"form": form, "groupings": groupings, "by": by}
    if form.errors:
        return Page("impact", values)
    backend.check_has_updates()  # Or withdrawn wins would count.
    if not backend.model.is_summarised.wait(SECONDS_FOR_A_FIT):
        return Page("impact", values | {"is_adding_up": True})
    selection = form.selection
    label = by.removeprefix(LABEL_PREFIX) if by.startswith(LABEL_PREFIX) else None
    wins = wins_in(backend.model, selection, label=label)
    fits = backend.priors.fits({win.metric for win in wins}, call.rights.read, seconds=SECONDS_FOR_A_FIT)
    live = by_metric(wins, fits, backfill=False)
    past = by_metric(wins, fits, backfill=True)
    values |= {
        "live": _impacts(call, live, by=by, in_full=_METRICS_IN_FULL),
        "past": _impacts(call, past, by=by, in_full=0 if live else _METRICS_IN_FULL),
        "has_more_metrics": max(len(live), len(past)) > _MOST_METRICS,
        "wins": sum(not win.backfill for win in wins),
        "past_wins": sum(win.backfill for win in wins),
        "unguaranteed": sorted(name for name in {win.stream for win in wins} if _lacks_control(call, name)),
        "stopping": stopping_in(backend.model, selection),
        "totals": totals_of(counted_streams(call, selection), selection) if selection.ignores_results else None,
        "supposes": WHAT_A_SUM_SUPPOSES,
        "json": address("v1/impact", **form.api_query, by=by),
    }
    return Page("impact", values)


def _lacks_control(call: Call, name: str) -> bool:
    stream = call.backend.model.streams.get(name)
    return stream is not None and has_no_control(stream)
