"""What an audit found."""

from typing import Any, Final, Self

from msgspec import Struct

from processor.engine.records import Record

MAX_LISTED: Final = 100


class Difference(Struct, kw_only=True):
    """`offset` is the input's. `output_offset` is the published record's own, where there is one."""

    kind: str  # missing, unexpected, altered, unreadable, out-of-order, invariant, forwarding or incomplete
    detail: str
    stream: str | None
    experiment_id: str | None = None
    partition: int
    offset: int | None = None
    expected: Any = None
    found: Any = None
    output_offset: int | None = None

    @classmethod
    def about(cls, record: Record, partition: int, **fields: Any) -> Self:
        return cls(
            stream=record.stream,
            experiment_id=record.experiment_id,
            partition=partition,
            offset=record.offset,
            **fields,
        )


class StreamReport(Struct):
    """Inputs that name no stream have a report of their own in each partition."""

    stream: str | None
    partition: int
    first_offset: int | None = None
    last_offset: int | None = None
    events: int = 0
    levels: int = 0
    decisions: int = 0
    discoveries: int = 0
    notices: int = 0
    verdict: str = "agrees"
    difference: Difference | None = None
    # The first offsets of inputs that were refused, stay refused, and would be accepted by this release.
    accepted_now: list[int] = []
    revisions: list[int] = []  # Those that answered, in order.

    def count_input(self, offset: int, revision: int | None) -> None:
        """An input that left no record shows no revision."""
        if not self.events:
            self.first_offset = offset
        self.last_offset = offset
        self.events += 1
        if revision and revision not in self.revisions:
            self.revisions.append(revision)

    def note(self, difference: Difference) -> None:
        if self.difference is None:
            self.verdict = "incomplete" if difference.kind == "incomplete" else "differs"
            self.difference = difference


class AuditReport(Struct):
    """`covered` gives, for each partition, the input offset up to which the worker's output was checked."""

    agrees: bool
    covered: dict[int, int]
    forwarded: int
    streams: list[StreamReport]
