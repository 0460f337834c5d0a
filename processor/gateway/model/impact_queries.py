"""The wins of a selection, what stopping has saved in it, and the lifts that a prior is fitted to."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Final, NamedTuple

from msgspec import msgpack

from processor.gateway.model.database import choose
from processor.gateway.model.experiment_queries import Selection, select
from processor.gateway.model.packing import unpack_level
from processor.gateway.model.read_model import ReadModel
from processor.impact.prior import Lift, LiftCell

_unpack_lift: Final = msgpack.Decoder(Lift).decode


class Win(NamedTuple):
    """`label` is its value of the one label that was asked for."""

    stream: str
    experiment_id: str
    decided_at: int
    backfill: bool
    metric: str
    lift: Lift | None
    label: str | None


class Stopping(NamedTuple):
    stopped_early: int = 0
    users_saved: int = 0
    users_allowed: int = 0
    caught_harm: int = 0


def wins_in(model: ReadModel, selection: Selection, label: str | None = None) -> list[Win]:
    """In the order of their decisions."""
    if selection.has_winner is False:
        return []
    columns = f"e.stream, e.experiment_id, ended, backfill, won_on, lift, {'NULL' if label is None else 'level'}"
    with model.database.reading() as sql:
        rows = select(sql, model, replace(selection, has_winner=True), columns, "AND won_on NOT NULL")
        wins = [
            Win(
                stream=stream,
                experiment_id=experiment_id,
                decided_at=ended,
                backfill=bool(backfill),
                metric=metric,
                lift=_unpack_lift(lift) if lift else None,
                label=unpack_level(level).labels.get(label or "") if level else None,
            )
            for stream, experiment_id, ended, backfill, metric, lift, level in rows
        ]
    return sorted(wins, key=lambda win: (win.decided_at, win.stream, win.experiment_id))


def stopping_in(model: ReadModel, selection: Selection) -> Stopping:
    """A backfilled test is left out, since nobody stopped it on fdrstream's advice."""
    if selection.backfill or selection.streams == []:
        return Stopping()
    live = replace(selection, backfill=False)
    stopping = Stopping()
    with model.database.reading() as sql:
        if live.stopped_early is not False:
            sums = "count(*), coalesce(sum(users_saved), 0), coalesce(sum(users_allowed), 0)"
            ((tests, saved, allowed),) = select(sql, model, replace(live, stopped_early=True), sums)
            stopping = Stopping(stopped_early=tests, users_saved=saved, users_allowed=allowed)
        if live.caught_harm is not False:
            ((caught,),) = select(sql, model, replace(live, caught_harm=True), "count(*)")
            stopping = stopping._replace(caught_harm=caught)
    return stopping


def lift_cells(model: ReadModel, metric: str, streams: Iterable[str] | None) -> tuple[dict[LiftCell, int], int]:
    """With the number of tests that they come from. None means all streams."""
    query = f"""
        SELECT z_step, error_step, count(*), sum(is_first) FROM lifts INDEXED BY lifts_by_cell
        WHERE metric = ? {"" if streams is None else "AND stream IN chosen"} GROUP BY z_step, error_step
    """
    with model.database.reading() as sql:
        choose(sql, streams or ())
        rows = sql.execute(query, (metric,)).fetchall()
    return {LiftCell(z_step, error_step): count for z_step, error_step, count, _ in rows}, sum(row[-1] for row in rows)
