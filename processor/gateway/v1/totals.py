"""The programme's counts, which the pages' tiles show too."""

from collections.abc import Sequence
from math import fsum
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from processor.gateway.model.experiment_counts import ExperimentCounts, counts_by_stream
from processor.gateway.model.experiment_queries import Selection
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.v1.calls import Call
from processor.gateway.v1.filters import ExperimentFilters, selection_of
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import ErrorRate


class FalseWins(Struct):
    """An estimate from above, from the charges of ended tests. It is no bound that always holds."""

    at_most: Annotated[float, Meta(description="About so many of `discoveries` are false, or fewer.")]
    discoveries: Annotated[int, Meta(description="The wins, and the discoveries with no plan, of `streams`.")]
    streams: Annotated[list[str], Meta(description="Those that it covers.")]
    streams_left_out: Annotated[list[str], Meta(description="Their rules keep no charges, or they do no harm.")]


class ProgrammeTotals(Struct):
    """`tests` is the sum of `running`, `waiting` and `ended`. An automatic retest is none, though its win counts."""

    tests: int
    running: int
    waiting: Annotated[int, Meta(description="Their results are in, and their verdicts wait for other tests.")]
    ended: int
    retests: int
    backfilled: int
    wins: int
    wins_without_guarantee: Annotated[int, Meta(description="The wins under a rule that judges each test alone.")]
    safe_to_ship: int
    unplanned_discoveries: Annotated[int, Meta(description="They name no winner, and so may be losses.")]
    near_misses: int
    corrected: int
    wins_by_correction: int
    could_have_won: Annotated[
        int, Meta(description="The tests that ended or wait, in the streams in which a win can be told.")
    ]
    win_rate: Annotated[float | None, Meta(description="`wins` over `could_have_won`.")]
    false_wins: Annotated[
        FalseWins | None, Meta(description="Null if it covers no stream, or if a filter picks tests by their results.")
    ]


class CountedStream(NamedTuple):
    stream: StreamTotals
    counts: ExperimentCounts

    @property
    def wins(self) -> int:
        return 0 if self.stream.do_no_harm else self.counts.winners

    @property
    def safe_to_ship(self) -> int:
        return self.counts.winners - self.wins

    @property
    def unplanned(self) -> int:
        return self.counts.discoveries - self.counts.winners

    @property
    def could_have_won(self) -> int:
        """None could in a stream of do-no-harm tests, or in one whose only discoveries may be losses."""
        if self.stream.do_no_harm or (self.unplanned and not self.wins):
            return 0
        return self.counts.ended + self.counts.waiting

    @property
    def win_rate(self) -> float | None:
        return self.wins / self.could_have_won if self.could_have_won else None


def has_no_control(stream: StreamTotals) -> bool:
    rule = CATALOGUE.get(stream.procedure or "")
    return rule is not None and ErrorRate.NONE in rule.promise(stream.params or {}).controls


def counted_streams(call: Call, selection: Selection) -> list[CountedStream]:
    """By name."""
    model = call.backend.model
    counts = counts_by_stream(model, selection)
    streams = model.streams
    return [CountedStream(streams[name], counts[name]) for name in sorted(counts) if name in streams]


def _false_wins(streams: Sequence[CountedStream]) -> FalseWins | None:
    """A test that does nothing is charged, on average, at least its chance to win by luck."""
    started = [each for each in streams if each.stream.tests]
    covered = [each for each in started if each.stream.budget and not each.stream.do_no_harm]
    if not covered:
        return None
    names = [each.stream.name for each in covered]
    discoveries = sum(each.counts.discoveries for each in covered)
    charges = round(fsum(each.counts.charges for each in covered), 9)
    return FalseWins(
        at_most=max(0.0, min(charges, float(discoveries))),
        discoveries=discoveries,
        streams=names,
        streams_left_out=sorted({each.stream.name for each in started}.difference(names)),
    )


def totals_of(streams: Sequence[CountedStream], selection: Selection) -> ProgrammeTotals:
    counts = [each.counts for each in streams]
    wins = sum(each.wins for each in streams)
    could_have_won = sum(each.could_have_won for each in streams)
    return ProgrammeTotals(
        tests=sum(each.running + each.waiting + each.ended for each in counts),
        running=sum(each.running for each in counts),
        waiting=sum(each.waiting for each in counts),
        ended=sum(each.ended for each in counts),
        retests=sum(each.retests for each in counts),
        backfilled=sum(each.backfilled for each in counts),
        wins=wins,
        wins_without_guarantee=sum(each.wins for each in streams if each.wins and has_no_control(each.stream)),
        safe_to_ship=sum(each.safe_to_ship for each in streams),
        unplanned_discoveries=sum(each.unplanned for each in streams),
        near_misses=sum(each.near_misses for each in counts),
        corrected=sum(each.corrected for each in counts),
        wins_by_correction=sum(each.wins_by_correction for each in counts),
        could_have_won=could_have_won,
        win_rate=wins / could_have_won if could_have_won else None,
        false_wins=_false_wins(streams) if selection.ignores_results else None,
    )


async def get_totals(call: Call, query: ExperimentFilters) -> ProgrammeTotals:
    selection = selection_of(call, query)
    if selection.stopped_early is not None:
        await call.backend.catch_up_on_summaries()
    return await call.backend.query(lambda: totals_of(counted_streams(call, selection), selection))
