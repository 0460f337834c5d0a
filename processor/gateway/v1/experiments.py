"""Looking experiments up, and listing them."""

import csv
import io
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Final, Literal

from aiohttp import web
from msgspec import Meta, Struct

from processor.common.text import inert_cell, printable, quoted
from processor.common.times import epoch_milliseconds, iso_time
from processor.gateway.model.experiment_queries import Place, Selection, newest
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.experiment_view import Experiment, describe
from processor.gateway.v1.streams import Cursor, Limit
from processor.inference.advice import Advice
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.rule import DISCOVERY

_EXPORTED_AT_ONCE: Final = 500
_CSV_COLUMNS: Final = (
    *("stream", "experiment_id", "outcome", "status", "winner", "effect", "standard_error", "interval_low"),
    *("interval_high", "p_value", "level", "threshold", "e_value", "reason", "backfill", "started_at", "time"),
    *("procedure", "alpha", "index", "labels", "floor", "advice", "progress", "ended_by", "do_no_harm"),
    *("corrections", "correction_reason", "started_by", "finished_by", "corrected_by"),
)


class ExperimentPage(Struct):
    items: list[Experiment]
    next_cursor: str | None


class ExperimentQuery(Struct):
    stream: str = ""
    outcome: Literal["pending", "discovery", "no-discovery", "abandoned", "abstained"] | None = None
    near_miss: Annotated[bool, Meta(description="Only results that are significant at 5%, but missed their level.")] = (
        False
    )
    has_winner: Annotated[bool | None, Meta(description="A discovery without a plan has none, and may be a loss.")] = (
        None
    )
    do_no_harm: Annotated[bool | None, Meta(description="Only do-no-harm tests, or if false only the others.")] = None
    advice: Annotated[Advice | None, Meta(description="Only tests whose latest look gave this, and still holds.")] = (
        None
    )
    corrected: Annotated[bool | None, Meta(description="Only corrected tests, or if false only the others.")] = None
    q: Annotated[str, Meta(description="A part of the id or of a label's value, in any case.")] = ""
    labels: dict[str, str] = {}
    since: Annotated[str, Meta(description="Started at this time or later: ISO 8601, or epoch milliseconds.")] = ""
    until: Annotated[str, Meta(description="Started before this time.")] = ""
    format: Annotated[Literal["json", "csv"], Meta(description="csv gives all that match, not a page.")] = "json"
    cursor: Cursor = ""
    limit: Limit = 50


def known_experiment(call: Call) -> ExperimentState:
    call.check_may_read(call.stream)
    if state := call.backend.find(call.stream, call.experiment_id):
        return state
    raise Problem("not-found", f"the stream {quoted(call.stream)} has no experiment {quoted(call.experiment_id)}")


async def get_experiment(call: Call, query: object) -> Experiment:
    return describe(known_experiment(call), with_offsets=call.sees_all)


def _time(name: str, text: str, default: int) -> int:
    if not text:
        return default
    if text.isascii() and text.isdigit() and len(text) <= 15:
        return int(text)
    # An offset's + turns into a space in an address, unless it is encoded.
    for spelling in (text, "+".join(text.rsplit(" ", 1))):
        with suppress(ValueError, OverflowError):
            return epoch_milliseconds(datetime.fromisoformat(spelling))
    raise Problem("invalid", f"{name} must be ISO 8601 or epoch milliseconds, not {quoted(text)}")


def selection_of(call: Call, query: ExperimentQuery) -> Selection:
    streams = None if call.sees_all else call.backend.streams_in(call.rights.read)
    if query.stream:
        call.check_may_read(query.stream)
        streams = [each] if (each := call.backend.model.streams.get(query.stream)) else []
    if query.do_no_harm is not None:  # A stream holds one kind.
        chosen = call.backend.streams_in(call.rights.read) if streams is None else streams
        if any(each.do_no_harm != query.do_no_harm for each in chosen):
            streams = [each for each in chosen if each.do_no_harm == query.do_no_harm]
    if query.advice or query.corrected is not None:
        call.backend.check_has_updates()
    return Selection(
        streams=streams,
        outcome=query.outcome or (DISCOVERY if query.has_winner else None),
        has_winner=query.has_winner,
        near_miss=query.near_miss,
        advice=query.advice,
        corrected=query.corrected,
        text=query.q,
        labels=query.labels,
        since=_time("since", query.since, default=Selection.since),
        until=_time("until", query.until, default=Selection.until),
    )


async def list_experiments(call: Call, query: ExperimentQuery) -> ExperimentPage | web.StreamResponse:
    selection = selection_of(call, query)
    after = Place(*place_in(query.cursor, tuple[Integer, str, Integer])) if query.cursor else None
    if query.format == "csv":
        with call.backend.exports.taken():
            return await _export(call, selection, after)
    found = await call.backend.query(
        lambda: newest(call.backend.model, selection, after, limit=query.limit, with_plans=True)
    )
    return ExperimentPage(
        items=[describe(state, with_offsets=call.sees_all) for state in found.states],
        next_cursor=cursor_for(found.next_after) if found.next_after else None,
    )


def _csv_row(experiment: Experiment) -> list[object]:
    correction = experiment.corrections[-1] if experiment.corrections else None
    flattened = {
        "corrections": len(experiment.corrections),
        "correction_reason": correction and correction.reason,
        "corrected_by": correction and correction.actor,
        "interval_low": experiment.interval and experiment.interval.low,
        "interval_high": experiment.interval and experiment.interval.high,
        "started_at": None if experiment.started_at is None else iso_time(experiment.started_at),
        "time": None if experiment.time is None else iso_time(experiment.time),
        "labels": "; ".join(f"{name}={value}" for name, value in experiment.labels.items()),
    }
    cells = (flattened[name] if name in flattened else getattr(experiment, name) for name in _CSV_COLUMNS)
    return [inert_cell(printable(cell)) if isinstance(cell, str) else cell for cell in cells]


def _as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


async def _export(call: Call, selection: Selection, after: Place | None) -> web.StreamResponse:
    """Page by page, so that neither memory nor a snapshot is held for a slow reader."""

    def next_part() -> tuple[bytes, Place | None]:
        found = newest(call.backend.model, selection, after, limit=_EXPORTED_AT_ONCE)
        part = _as_csv(_csv_row(describe(state, with_offsets=False, explained=False)) for state in found.states)
        return part, found.next_after

    part, after = await call.backend.query(next_part)
    headers = {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": 'attachment; filename="experiments.csv"',
    }
    response = web.StreamResponse(headers=headers)
    await response.prepare(call.request)
    if call.request.method == "HEAD":
        return response
    await response.write(_as_csv([_CSV_COLUMNS]) + part)
    while after:
        part, after = await call.backend.in_thread(next_part)
        await response.write(part)
    return response
