"""Notices, each with its remedy."""

from typing import Annotated, Final

from msgspec import Meta, Struct

from processor.engine.records import Notice
from processor.gateway.model.notices import NOTICES_KEPT, input_shown, kind_of, latest_notices
from processor.gateway.pages.visit import Page, address, query_of
from processor.gateway.v1.calls import Call

_SHOWN: Final = 50
SPLIT_REMEDY: Final = (
    "No result can be trusted while users go missing from one arm. Look for the fault in assignment or logging. "
    "If only the counts were wrong, send them again. Otherwise abandon the test and start a new one."
)
_REMEDIES: Final = {
    "duplicate": "Nothing, unless it was meant to be new.",
    "held": "Nothing, if the start is on its way. Otherwise check the id and the stream's name.",
    "conflict": "What came first stands. To run a test again, start it under a new id.",
    "invalid": "Correct what the message names, and send the event again.",
    "malformed": "Mend the program that sent it, and send the event again.",
    "exhausted": "This stream can start no more tests. Agree on a new one with those who run the service.",
    "too-large": "Send less, or end old tests first.",
    "set-aside": "An operator skipped this event. Send it again once the workers are upgraded.",
}


class NoticesQuery(Struct):
    stream: str | None = None
    repeats: bool = False
    offset: Annotated[int, Meta(ge=0, le=NOTICES_KEPT)] = 0


def remedy_for(notice: Notice) -> str:
    return SPLIT_REMEDY if kind_of(notice) == "mismatch" else _REMEDIES.get(notice.code, "See the message.")


def input_if_text(notice: Notice) -> str:
    """Avro's bytes would tell a reader nothing."""
    text = input_shown(notice)
    return "" if "\0" in text or "\x01" in text else text


def notices_page(call: Call) -> Page:
    query = query_of(call.request, NoticesQuery)
    if query.stream:
        call.check_may_read(query.stream)
    found = latest_notices(
        call.backend.model.database,
        call.rights.read,
        query.stream,
        offset=query.offset,
        limit=_SHOWN + 1,
        only_refused=not query.repeats,
    )
    older = address("notices", stream=query.stream, repeats=query.repeats or None, offset=query.offset + _SHOWN)
    return Page("notices", {"query": query, "entries": found[:_SHOWN], "older": older if found[_SHOWN:] else None})
