"""What an audit found."""

from typing import Any, Self

from msgspec import Struct

from processor.engine.records import Record


class Discrepancy(Struct, kw_only=True):
    """`offset` is the input's. `output_offset` is the published record's own, where there is one."""

    # missing, unexpected, altered, unreadable, out-of-order, unchecked, invariant, forwarding, state, incomplete,
    # or rewritten, where the log is not what a checkpoint covers
    kind: str
    detail: str
    stream: str | None
    experiment_id: str | None = None
    partition: int
    offset: int | None = None
    expected: Any = None
    found: Any = None
    output_offset: int | None = None
    remedy: str | None = None  # For an auditor who knows how it came about.

    @classmethod
    def about(cls, record: Record, partition: int, **fields: Any) -> Self:
        return cls(
            stream=record.stream,
            experiment_id=record.experiment_id,
            partition=partition,
            offset=record.offset,
            **fields,
        )

    def describe(self) -> str:
        place = {
            "stream": self.stream,
            "experiment": self.experiment_id,
            "partition": self.partition,
            "input offset": self.offset,
            "output offset": self.output_offset,
        }
        where = ", ".join(f"{name} {value}" for name, value in place.items() if value is not None)
        return f"{where}: {self.detail}"


class Superseded(Struct):
    """A decision that a formula made which has since been replaced. It agrees with the replay, and may be wrong."""

    experiment_id: str
    outcome: str
    formula: str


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
    difference: Discrepancy | None = None
    # The offsets of refusals that could not be checked, and that the auditor accepted.
    accepted_now: list[int] = []
    revisions: list[int] = []  # Those that answered, in order.
    set_aside: list[int] = []  # The offsets of inputs that an operator set aside.
    updates: int = 0
    superseded: list[Superseded] = []
    corrections: int = 0
    wins_by_correction: int = 0  # Each was a second chance, if only near misses are checked for errors.

    def count_input(self, offset: int, revision: int | None) -> None:
        """An input that left no record shows no revision."""
        if not self.events:
            self.first_offset = offset
        self.last_offset = offset
        self.events += 1
        if revision and revision not in self.revisions:
            self.revisions.append(revision)

    def note(self, difference: Discrepancy) -> None:
        if self.difference is None:
            self.verdict = "incomplete" if difference.kind == "incomplete" else "differs"
            self.difference = difference


class CheckpointReport(Struct):
    earlier_digest: str | None  # Of the checkpoint from which the audit went on.
    digest: str | None  # Of the new one. An audit that fails writes none.
    replayed: int  # The inputs after the earlier one.


class AuditReport(Struct, omit_defaults=True):
    """`covered` gives, for each partition, the input offset up to which the worker's output was checked."""

    agrees: bool
    covered: dict[int, int]
    forwarded: int
    streams: list[StreamReport]
    unprocessed: dict[int, int]  # For each partition that has any, the inputs after those.
    remarks: list[str]  # What was left unchecked, and why.
    checkpoint: CheckpointReport | None = None
