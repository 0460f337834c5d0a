"""The filters that the list, the totals and the impact share."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from processor.common.text import quoted
from processor.common.times import epoch_milliseconds
from processor.gateway.model.experiment_queries import Selection, StartedStatus
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.inference.advice import Advice
from processor.procedures.rule import DISCOVERY


class ExperimentFilters(Struct):
    stream: str = ""
    outcome: Literal["pending", "discovery", "no-discovery", "abandoned", "abstained"] | None = None
    status: Annotated[StartedStatus | None, Meta(description="A pending test is running or waiting.")] = None
    near_miss: Annotated[bool, Meta(description="Only results significant at 5% that missed their level.")] = False
    has_winner: Annotated[bool | None, Meta(description="A discovery with no plan has none.")] = None
    do_no_harm: Annotated[bool | None, Meta(description="Only do-no-harm tests, or if false only the others.")] = None
    advice: Annotated[Advice | None, Meta(description="Only tests whose latest look gave this, if it holds.")] = None
    corrected: Annotated[bool | None, Meta(description="Only corrected tests, or if false only the others.")] = None
    retest: Annotated[bool | None, Meta(description="Only automatic retests, or if false only the others.")] = None
    backfill: Annotated[bool | None, Meta(description="Only past tests, or if false only the others.")] = None
    stopped_early: Annotated[bool | None, Meta(description="Whether it ended before its max_count.")] = None
    caught_harm: Annotated[bool | None, Meta(description="Whether a look found a variant harmful.")] = None
    q: Annotated[str, Meta(description="A part of the id or of a label's value, in any case.")] = ""
    labels: dict[str, str] = {}
    since: Annotated[str, Meta(description="Started at this time or later: ISO 8601, or epoch milliseconds.")] = ""
    until: Annotated[str, Meta(description="Started before this time.")] = ""
    decided_since: Annotated[str, Meta(description="Decided at this time or later.")] = ""
    decided_until: Annotated[str, Meta(description="Decided before this time.")] = ""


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


def selection_of(call: Call, query: ExperimentFilters) -> Selection:
    streams = None if call.sees_all else call.backend.streams_in(call.rights.read)
    if query.stream:
        call.check_may_read(query.stream)
        streams = [each] if (each := call.backend.model.streams.get(query.stream)) else []
    if query.do_no_harm is not None:  # A stream holds one kind.
        chosen = call.backend.streams_in(call.rights.read) if streams is None else streams
        if any(each.do_no_harm != query.do_no_harm for each in chosen):
            streams = [each for each in chosen if each.do_no_harm == query.do_no_harm]
    if query.advice or query.corrected is not None or query.caught_harm is not None:
        call.backend.check_has_updates()
    return Selection(
        streams=streams,
        outcome=query.outcome or (DISCOVERY if query.has_winner else None),
        status=query.status,
        has_winner=query.has_winner,
        near_miss=query.near_miss,
        advice=query.advice,
        corrected=query.corrected,
        retest=query.retest,
        backfill=query.backfill,
        stopped_early=query.stopped_early,
        caught_harm=query.caught_harm,
        text=query.q,
        labels=query.labels,
        since=_time("since", query.since, default=Selection.since),
        until=_time("until", query.until, default=Selection.until),
        decided_since=_time("decided_since", query.decided_since, default=Selection.decided_since),
        decided_until=_time("decided_until", query.decided_until, default=Selection.decided_until),
    )
