"""What the wins add up to, and what stopping has saved."""

from collections.abc import Callable
from typing import Annotated, Final

from msgspec import Meta, Struct

from processor.common.text import quoted
from processor.gateway.backend import CATCH_UP_SECONDS, not_done
from processor.gateway.limits import MAX_PAGE
from processor.gateway.model.impact_queries import Win, stopping_in, wins_in
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import LABEL_PREFIX, Call
from processor.gateway.v1.cursors import cursor_for, place_in
from processor.gateway.v1.filters import ExperimentFilters, selection_of
from processor.gateway.v1.streams import Cursor, Limit
from processor.gateway.win_sums import WinSum, by_metric, quarter_of
from processor.impact.lift_totals import WHAT_A_SUM_SUPPOSES
from processor.impact.prior import FEWEST_TESTS

_Group = tuple[str, ...]
_GROUPS: Final[dict[str, Callable[[Win], _Group]]] = {
    "": lambda win: (),
    "stream": lambda win: (win.stream,),
    "quarter": lambda win: (quarter_of(win),),
    "experiment": lambda win: (win.stream, win.experiment_id),
}


class ImpactQuery(ExperimentFilters):
    by: Annotated[str, Meta(description="stream, quarter, experiment or label.NAME. Without it, by metric alone.")] = ""
    cursor: Cursor = ""
    limit: Limit = MAX_PAGE


class ImpactItem(Struct):
    """The wins of one group on one metric. A lift is a share of the control's mean, positive in the good direction."""

    metric: str
    wins: int
    measured_lift: Annotated[float | None, Meta(description="The sum of the winners' lifts, which is overstated.")]
    expected_lift: Annotated[float | None, Meta(description="The same, corrected. If it is null, see `note`.")]
    low: Annotated[float | None, Meta(description="The 90% interval for the true sum.")]
    high: float | None
    unmeasured_wins: Annotated[int, Meta(description="Those of `wins` that have no lift, and add nothing.")]
    tests_in_prior: Annotated[int, Meta(description="The decided tests with this goal that the token may read.")]
    note: str | None
    stream: str | None = None
    experiment_id: str | None = None
    quarter: Annotated[str | None, Meta(description="That of the decisions, in UTC, such as 2026-Q4.")] = None
    label: Annotated[str | None, Meta(description="The value of the label in `by`. Null for tests without it.")] = None


class StoppingSavings(Struct):
    """Backfilled tests are left out."""

    stopped_early: Annotated[int, Meta(description="The tests that ended with an arm below its max_count.")]
    users_saved: Annotated[int, Meta(description="The users that those tests did not need, over all arms.")]
    users_allowed: Annotated[int, Meta(description="The users that they would have had at max_count.")]
    caught_harm: Annotated[int, Meta(description="The tests in which a look found a variant harmful.")]


class Impact(Struct):
    """Estimates for people. No decision depends on them."""

    items: list[ImpactItem]
    backfilled: Annotated[list[ImpactItem], Meta(description="The same for past tests, which `items` leaves out.")]
    stopping: StoppingSavings
    assumptions: str
    next_cursor: str | None


def note_on(found: WinSum, reads_changelog: bool) -> str | None:
    """Why a figure is missing or partial."""
    if not reads_changelog:
        return "Lifts need the controls' means, and this server cannot read the changelog."
    notes = []
    if found.unmeasured:
        lacking = (
            "There is no lift" if found.unmeasured == found.wins else f"{found.unmeasured:,} of the wins add nothing"
        )
        notes.append(f"{lacking}: a lift needs a control's mean above 0, and an effect that is sent alone has no mean.")
    if found.unmeasured < found.wins and found.fit is None:
        notes.append("The expected lift is still being worked out.")
    elif found.unmeasured < found.wins and found.fit and not found.fit.prior:
        notes.append(
            f"There are too few tests for an expected lift: it takes {FEWEST_TESTS} decided ones with this goal, and "
            f"it has {found.fit.tests}. The measured lift is overstated."
        )
    return " ".join(notes) or None


def _grouping(by: str) -> Callable[[Win], _Group]:
    if by.startswith(LABEL_PREFIX):
        return lambda win: () if win.label is None else (win.label,)
    if by not in _GROUPS:
        raise Problem("invalid", f"by must be stream, quarter, experiment or {LABEL_PREFIX}NAME, not {quoted(by)}")
    return _GROUPS[by]


def _item(metric: str, found: WinSum, by: str, group: _Group, note: str | None) -> ImpactItem:
    assert found.fit
    fields = {"experiment": ("stream", "experiment_id")}.get(by, (by.partition(".")[0],))
    return ImpactItem(
        metric=metric,
        wins=found.wins,
        measured_lift=found.total.measured if found.unmeasured < found.wins else None,
        expected_lift=found.total.expected,
        low=found.total.low,
        high=found.total.high,
        unmeasured_wins=found.unmeasured,
        tests_in_prior=found.fit.tests,
        note=note,
        **dict(zip(fields, group, strict=False)),
    )


def _impact(call: Call, query: ImpactQuery) -> Impact:
    backend = call.backend
    selection = selection_of(call, query)
    group_of = _grouping(query.by)
    after = place_in(query.cursor, tuple[bool, _Group, str]) if query.cursor else None
    label = query.by.removeprefix(LABEL_PREFIX) if query.by.startswith(LABEL_PREFIX) else None
    wins = wins_in(backend.model, selection, label=label)
    metrics = {win.metric for win in wins}
    fits = backend.priors.fits(metrics, call.rights.read, seconds=CATCH_UP_SECONDS)
    if len(fits) < len(metrics):
        raise not_done("the gateway is still fitting the priors")
    sums = {
        (backfill, group, metric): found
        for backfill in (False, True)
        for metric, own in by_metric(wins, fits, backfill=backfill).items()
        for group, found in own.sums(by=group_of).items()
    }
    places = sorted(place for place in sums if after is None or place > after)
    items: dict[bool, list[ImpactItem]] = {False: [], True: []}
    for backfill, group, metric in places[: query.limit]:
        found = sums[backfill, group, metric]
        note = note_on(found, reads_changelog=backend.follower.reads_changelog)
        items[backfill].append(_item(metric, found, by=query.by, group=group, note=note))
    return Impact(
        items=items[False],
        backfilled=items[True],
        stopping=StoppingSavings(**stopping_in(backend.model, selection)._asdict()),
        assumptions=WHAT_A_SUM_SUPPOSES,
        next_cursor=cursor_for(places[query.limit - 1]) if len(places) > query.limit else None,
    )


async def get_impact(call: Call, query: ImpactQuery) -> Impact:
    call.backend.check_has_updates()  # Or withdrawn wins would count.
    await call.backend.catch_up_on_summaries()
    return await call.backend.query(lambda: _impact(call, query))
