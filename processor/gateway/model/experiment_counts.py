"""How many of a selection's experiments stand each way, by stream."""

from typing import Final

from msgspec import Struct

from processor.gateway.model.attention_queries import RUNNING
from processor.gateway.model.experiment_queries import Selection, select
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.stream_totals import StreamTotals
from processor.procedures.rule import DISCOVERY


class ExperimentCounts(Struct):
    """A retest is no test, so it is not among those that ended. Its discovery counts."""

    running: int = 0
    waiting: int = 0
    ended: int = 0
    retests: int = 0
    backfilled: int = 0
    discoveries: int = 0
    winners: int = 0
    near_misses: int = 0
    corrected: int = 0
    wins_by_correction: int = 0
    charges: float = 0.0


_SUMS: Final = {
    "running": "outcome = 'pending' AND NOT waits",
    "waiting": "outcome = 'pending' AND waits",
    "ended": "outcome != 'pending' AND NOT is_retest",
    "retests": "outcome != 'pending' AND is_retest",
    "backfilled": "backfill",
    "discoveries": "outcome = 'discovery'",
    "winners": "has_winner",
    "near_misses": "near_miss",
    "corrected": "corrections NOT NULL",
    "wins_by_correction": "wins_by_correction",
    "charges": "charge",
}
_COUNT_RUNNING: Final = f"SELECT stream, count(*) FROM {RUNNING} AND started NOT NULL GROUP BY stream"


def counts_by_stream(model: ReadModel, selection: Selection) -> dict[str, ExperimentCounts]:
    """Whole streams are counted from their totals. With any other filter, a stream with no match is left out."""
    streams = list(model.streams.values()) if selection.streams is None else selection.streams
    with model.database.reading() as sql:
        if selection.takes_whole_streams:
            running = dict(sql.execute(_COUNT_RUNNING))
            return {each.name: _of_a_whole(each, running=running.get(each.name, 0)) for each in streams}
        sums = ", ".join(f"sum({_SUMS[name]})" for name in ExperimentCounts.__struct_fields__)
        rows = select(sql, model, selection, f"e.stream, {sums}", "GROUP BY +e.stream")
        return {stream: ExperimentCounts(*counts) for stream, *counts in rows}


def _of_a_whole(stream: StreamTotals, running: int) -> ExperimentCounts:
    return ExperimentCounts(
        running=running,
        waiting=stream.waiting,
        ended=stream.decided - stream.retests,
        retests=stream.retests,
        backfilled=stream.backfilled,
        discoveries=stream.count(DISCOVERY),
        winners=stream.wins + stream.safe_to_ship,
        near_misses=stream.near_misses,
        corrected=stream.corrected,
        wins_by_correction=stream.wins_by_correction,
        charges=stream.charges,
    )
