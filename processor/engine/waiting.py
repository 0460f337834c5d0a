"""The limits on what may wait in a stream. One event can release all of it, and must fit in one transaction.

Room for a verdict is taken at the start. A finish is never refused for lack of it, since finishes are what free it.
"""

from typing import Final

from msgspec import to_builtins

from processor.common.errors import Refusal
from processor.common.revisions import REVISIONS
from processor.common.store import pack
from processor.engine.events import Abandonment
from processor.engine.state import Row, StreamState
from processor.procedures.inputs import Design, Evidence

MAX_WAITING: Final = 100_000
MAX_HELD: Final = 10_000
MAX_BYTES: Final = 32 * 2**20  # For the waiting tests, and again for the held results.
# These are part of a revision: a replay must refuse the same starts.
_BYTES_PER_LABEL: Final = 50
_BYTES_PER_COMPARISON: Final = 400
_COPIES_OF_A_NAME: Final = 3

_LIMIT_IN_WORDS: Final = f"{MAX_BYTES // 2**20} MiB"


def size_of(design: Design) -> int:
    """About what the labels and the plan add to a decision and its row. A start with neither always fits."""
    size = sum(len(name.encode()) + len(value.encode()) + _BYTES_PER_LABEL for name, value in design.labels.items())
    if design.goals:
        plan = design.plan()
        metrics = [*plan.goals, *plan.guardrails]
        arms = [plan.control, *plan.variants]
        names = len(metrics) * len("".join(arms).encode()) + len(arms) * len("".join(metrics).encode())
        size += _COPIES_OF_A_NAME * names + _BYTES_PER_COMPARISON * len(arms) * len(metrics)
    return size


def check_start(stream: StreamState, design: Design) -> None:
    rule = stream.rule
    counters = stream.counters
    if not rule.revision.bounds_work:
        return
    if design.lag and design.lag > rule.max_lag:
        raise Refusal("too-large", f"lag must be at most {rule.max_lag:,} under {rule.name}")
    if not rule.defers:
        return
    decided = counters.seq - counters.started
    remedy = "finish or abandon the oldest tests and send this start again, or use a new stream"
    if rule.waiting_with(design, undecided=counters.started - decided) > MAX_WAITING:
        raise Refusal("too-large", f"more than {MAX_WAITING:,} tests would wait for their decisions; {remedy}")
    if counters.waiting_bytes + size_of(design) > MAX_BYTES:
        excess = f"the labels and plans of the tests that wait for their decisions would pass {_LIMIT_IN_WORDS}"
        raise Refusal("too-large", f"{excess}; leave out the labels, {remedy}")


def room_taken(row: Row) -> int:
    """By a started test, under a rule that defers."""
    assert row.design
    return size_of(row.design) if REVISIONS[row.revision].bounds_work else 0


def _held_size(end: Evidence | Abandonment | None) -> int:
    """As plain values, since a class's own encoding grows with fields that a later release adds and leaves unused."""
    return len(pack(to_builtins(end)))


def check_held(stream: StreamState, end: Evidence | Abandonment) -> None:
    if stream.counters.held >= MAX_HELD:
        raise Refusal("too-large", f"the stream already holds {MAX_HELD:,} results that wait for their starts")
    if stream.rule.revision.bounds_work and stream.counters.held_bytes + _held_size(end) > MAX_BYTES:
        raise Refusal("too-large", f"the results that wait for their starts would pass {_LIMIT_IN_WORDS}")


def count_held(stream: StreamState, row: Row, change: int) -> None:
    """`change` is 1 as the row's early result is kept, and -1 as it is taken up."""
    stream.counters.held += change
    if REVISIONS[row.revision].bounds_work:
        stream.counters.held_bytes += change * _held_size(row.evidence or row.abandonment)
