"""A second test of a non-discovery, on the same data, a fixed number of starts after its decision."""

from collections.abc import Iterator
from typing import Final

from processor.common.errors import Refusal
from processor.engine import waiting
from processor.engine.state import Retest, Row, StreamState
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import NO_DISCOVERY

RETEST_SUFFIX: Final = "#retest"
MAX_AT_ONCE: Final = 5000
NOT_RUN: Final = "the retest is not run"


def _own_starts(stream: StreamState) -> int:
    """Retests do not bring other retests nearer."""
    return stream.counters.started - stream.counters.retests_started


def check_id(stream: StreamState, experiment_id: str) -> None:
    if stream.rule.retest_after and experiment_id.endswith(RETEST_SUFFIX):
        raise Refusal("invalid", f"an experiment_id that ends in {RETEST_SUFFIX} is reserved for this stream's retests")


def schedule_if_wanted(stream: StreamState, experiment_id: str, row: Row) -> None:
    """For a test that was just decided."""
    delay = stream.rule.retest_after
    if not delay or row.outcome != NO_DISCOVERY or row.retest_of:
        return
    retest = Retest(experiment_id=experiment_id, due=_own_starts(stream) + delay)
    stream.retests.put(str(stream.counters.retests_queued), retest)
    stream.counters.retests_queued += 1


def take_due(stream: StreamState) -> Iterator[str]:
    """The ids of the experiments whose retests are due. Each leaves the queue as it is given.

    What is too much for one start stays due for the next.
    """
    counters = stream.counters
    given = 0
    size = 0
    while (retest := stream.retests.get(str(counters.retests_due))) and retest.due <= _own_starts(stream):
        is_enough = given >= MAX_AT_ONCE or size >= waiting.MAX_BYTES // 2  # Each makes two records.
        if is_enough and stream.rule.revision.bounds_work:
            return
        first = stream.rows.get(retest.experiment_id)
        assert first and first.design
        given += 1
        size += waiting.size_of(first.design)
        stream.retests.pop(str(counters.retests_due))
        counters.retests_due += 1
        yield retest.experiment_id


def copy_of(stream: StreamState, experiment_id: str, time: int | None) -> tuple[Design, Row]:
    """The retest's start, and its row with the first test's result in it."""
    first = stream.rows.get(experiment_id)
    assert first and first.design
    given = first.evidence or Evidence()  # A test that ends at its `max_count` has no finish.
    design = Design(labels=first.design.labels, backfill=first.design.backfill)
    evidence = Evidence(
        p_value=first.p_value,
        effect=given.effect,
        standard_error=given.standard_error,
    )
    row = Row(
        evidence=evidence,
        ended_at=time,
        retest_of=experiment_id,
        analysis=first.analysis,
        best_analysis=first.best_analysis,
    )
    return design, row
