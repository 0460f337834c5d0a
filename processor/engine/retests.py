"""A second test of a non-discovery, on the same data, a fixed number of starts after its decision."""

from collections.abc import Iterator
from typing import Final

from processor.engine.state import Retest, Row, StreamState
from processor.procedures.inputs import Design, Evidence

RETEST_SUFFIX: Final = "#retest"


def _own_starts(stream: StreamState) -> int:
    """Retests do not bring other retests nearer."""
    return stream.head.started - stream.head.retests_started


def schedule(stream: StreamState, experiment_id: str, delay: int) -> None:
    retest = Retest(experiment_id=experiment_id, due=_own_starts(stream) + delay)
    stream.retests.put(str(stream.head.retests_queued), retest)
    stream.head.retests_queued += 1


def take_due(stream: StreamState) -> Iterator[str]:
    """The ids of the experiments whose retests are due. Each leaves the queue as it is given."""
    head = stream.head
    while (retest := stream.retests.get(str(head.retests_due))) and retest.due <= _own_starts(stream):
        stream.retests.pop(str(head.retests_due))
        head.retests_due += 1
        yield retest.experiment_id


def copy_of(stream: StreamState, experiment_id: str, time: int | None) -> tuple[Design, Row]:
    """The retest's start, and its row with the first test's result in it."""
    first = stream.rows.get(experiment_id)
    assert first and first.design and first.evidence
    design = Design(labels=first.design.labels, backfill=first.design.backfill)
    evidence = Evidence(
        p_value=first.p_value,
        effect=first.evidence.effect,
        standard_error=first.evidence.standard_error,
    )
    row = Row(
        evidence=evidence,
        ended_at=time,
        retest_of=experiment_id,
        analysis=first.analysis,
        best_analysis=first.best_analysis,
    )
    return design, row
