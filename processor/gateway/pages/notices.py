"""Notices, each with its remedy."""

from typing import Annotated, Final

from msgspec import Meta, Struct

from processor.engine.records import Notice
from processor.gateway.model.notice_queries import NOTICES_KEPT, input_shown, latest_notices
from processor.gateway.pages.base import Page, address, query_of
from processor.gateway.v1.calls import Call

_SHOWN: Final = 50


class NoticesQuery(Struct):
    stream: str | None = None
    repeats: bool = False
    offset: Annotated[int, Meta(ge=0, le=NOTICES_KEPT)] = 0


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
