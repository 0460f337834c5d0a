"""Runs a table's events through the engine before anything is sent, since some cells are wrong only beside others."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Final

import msgspec
from msgspec import Struct

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.engine.events import Event, Look
from processor.engine.records import Notice, Record
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import column_flag
from processor.history.columns.spelling import plain
from processor.history.experiments.result_source import MissingColumn
from processor.history.offline_run import OfflineRun
from processor.history.read_options import Warn, listed
from processor.outcomes.causes import CauseKind, notice_cause

_MOST_FALLEN: Final = 0.2  # Where more of the looks fall, the rows are no running totals.
# These are findings about one test, and no slips in the table. Its event gets the notice, and the other tests go on.
_FINDINGS: Final[dict[CauseKind, str]] = {
    "sample-ratio-mismatch": "the split is not the one that traffic gives, so those results are refused",
    "ramp-up": "the split has moved since the first look, so those results are refused",
    "count-fell": "a count is below that of the look before, so the look is refused",
    "counts-stood-still": "the results moved with no new users, so the look is refused",
}
_REMEDIES: Final = {
    "traffic": "; or leave the column out with --column traffic=",
    "sequential": "; or leave out --max-count, and pass --column max_count=",
}


class RowEvent(Struct, frozen=True, gc=False):
    """`place` is that of its experiment's first row."""

    event: Event
    row_number: int
    place: int


def refusal(message: str, row_number: int, results: Sequence[Mapping[str, Any]], cells: Cells) -> FdrstreamError:
    cause = notice_cause(message)
    if cause.row is not None:
        row = results[cause.row]
        message = f"{quoted(row['variant'])} on {quoted(row['metric'])} {cause.problem}"
    column = f", column {cells.header_of(cause.field)}" if cause.field in cells.columns else ""
    remedy = _REMEDIES.get(cause.field, "")
    if cause.kind == "too-many-comparisons":
        remedy = "; choose fewer metrics with --goal METRIC=DIRECTION"
    # Some rules take only the simplest plans, and no looks.
    kind = MissingColumn if cause.field in ("goals", "sequential") else FdrstreamError
    return kind(f"row {row_number}{column}: {message}{remedy}")


def _doubtful_traffic(cells: Cells) -> str | None:
    """A header that could also mean visits, if nothing but its name made it the designed split."""
    if "traffic" not in cells.columns or cells.was_chosen("traffic"):
        return None
    header = cells.header[cells.columns["traffic"]]
    return header if plain(header) == "traffic" else None


def rehearse(
    run: OfflineRun, events: Iterable[RowEvent], cells: Cells, incomplete: Collection[int], warn: Warn
) -> list[Record]:
    """Their records. `incomplete` has the places of the experiments whose results are meant to be refused."""
    records = []
    looks = 0
    found: dict[CauseKind, list[tuple[int, str]]] = {}
    for each in events:
        looks += type(each.event.body) is Look
        for record in run.handle(each.event):
            records.append(record)
            if type(record) is Notice and record.code in ("invalid", "conflict", "too-large"):
                cause = notice_cause(record.message)
                if cause.kind == "sample-ratio-mismatch" and (header := _doubtful_traffic(cells)):
                    raise FdrstreamError(
                        f"row {each.row_number}: {cause.problem}; if {quoted(header)} is the designed split, pass "
                        f"{column_flag('traffic', header)} to leave this test undecided and run the others; "
                        "if it is something else, pass --column traffic="
                    )
                if cause.kind in _FINDINGS:
                    found.setdefault(cause.kind, []).append((each.row_number, cause.problem))
                elif not (each.place in incomplete and cause.field == "results" and cause.row is None):
                    results = msgspec.to_builtins(getattr(each.event.body, "results", None) or [])
                    raise refusal(record.message, row_number=each.row_number, results=results, cells=cells)
    fallen = found.get("count-fell", [])
    if len(fallen) > _MOST_FALLEN * looks:
        row_number, problem = fallen[0]
        remedy = "if each row has only its period's new users, pass --rows daily; otherwise correct the totals"
        raise FdrstreamError(f"row {row_number}: {problem}, and running totals never fall; {remedy}")
    for kind, rows in found.items():
        warn(f"{listed(number for number, _ in rows)}: {_FINDINGS[kind]}")
    return records
