"""Each decision, or each update, once and in each stream's order."""

import asyncio
from contextlib import suppress
from typing import Annotated, Any, Final, Generic

from msgspec import Meta, Struct

from processor.gateway.limits import MAX_POLL_SECONDS
from processor.gateway.model.feed_queries import (
    DECISIONS,
    UPDATES,
    Fed,
    FeedSource,
    Mark,
    UnknownMark,
    latest_marks,
    records_after,
)
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.record_views import DecisionView, ProgressView, view_of
from processor.gateway.v1.streams import Limit

_FROM_NOW: Final = "now"
_NOT_OURS: Final = (
    "cursor comes from another namespace, or from streams that this token or this `stream` does not cover; "
    "use it as it was given, or begin again without one"
)

_NextCursor = Annotated[str, Meta(description="Keep it once the items are handled. It serves on any gateway.")]


class DecisionPage(Struct):
    items: list[DecisionView]
    next_cursor: _NextCursor


class UpdatePage(Struct):
    items: Annotated[list[ProgressView], Meta(description="Pass over any `type` that you do not know.")]
    next_cursor: _NextCursor


class FeedQuery(Struct):
    cursor: Annotated[str, Meta(description="The last next_cursor, or `now`. With none, from the beginning.")] = ""
    wait: Annotated[float, Meta(ge=0, le=MAX_POLL_SECONDS, description="Seconds to wait for an item.")] = 0.0
    stream: Annotated[str, Meta(description="Only this stream. Keep it the same for one cursor.")] = ""
    limit: Limit = 100


class _Reader(Generic[Fed]):
    def __init__(self, source: FeedSource[Fed], call: Call, query: FeedQuery) -> None:
        self._source: FeedSource[Fed] = source
        self._call = call
        self._backend = call.backend
        self._query = query
        self._partitions = call.backend.follower.partitions
        self._marks: list[Mark] = []

    def _wants(self, stream: str) -> bool:
        return stream == self._query.stream if self._query.stream else self._call.rights.read.sees(stream)

    def _streams(self) -> list[StreamTotals]:
        return [
            each for each in self._backend.streams_in(self._call.rights.read) if self._query.stream in ("", each.name)
        ]

    def _marks_in(self, cursor: str) -> list[Mark]:
        mark: Any = tuple[(bytes, *(Integer for _ in self._source.key))]  # type: ignore[misc]
        partitions, marks = place_in(cursor, tuple[int, list[mark]])
        if partitions != self._partitions or len(marks) > partitions:
            raise Problem("invalid", _NOT_OURS)
        return [Mark(digest, tuple(key)) for digest, *key in marks]

    async def _begin(self) -> list[Fed]:
        if self._query.cursor == _FROM_NOW:
            await self._backend.catch_up_now()
            self._marks = latest_marks(self._source, self._streams())
        elif self._query.cursor:
            self._marks = self._marks_in(self._query.cursor)
        with suppress(UnknownMark):
            return await self._next_ones()
        await self._backend.catch_up_now()  # The gateway that gave the cursor may be ahead of this one.
        return await self._go_on()

    async def _next_ones(self) -> list[Fed]:
        def read() -> tuple[list[Fed], list[Mark]]:
            model = self._backend.model
            return records_after(self._source, model, self._streams(), self._marks, limit=self._query.limit)

        records, self._marks = await self._backend.in_thread(read)
        return records

    async def _go_on(self) -> list[Fed]:
        try:
            return await self._next_ones()
        except UnknownMark:
            raise Problem("invalid", _NOT_OURS) from None

    async def page(self) -> tuple[list[Any], str]:
        """Its items, and the cursor after them."""
        if self._query.stream:
            self._call.check_may_read(self._query.stream)
        deadline = asyncio.get_running_loop().time() + self._query.wait
        with self._backend.polls.taken(), self._backend.listening(self._source.table, self._wants) as has_news:
            records = await self._begin()
            while not records and await _is_set_by(has_news, deadline):
                has_news.clear()
                records = await self._go_on()
        marks = [(each.stream_digest, *each.key) for each in self._marks]
        return [view_of(each, with_offsets=self._call.sees_all) for each in records], cursor_for(
            (self._partitions, marks)
        )


async def list_decisions(call: Call, query: FeedQuery) -> DecisionPage:
    return DecisionPage(*await _Reader(DECISIONS, call, query).page())


async def list_updates(call: Call, query: FeedQuery) -> UpdatePage:
    call.backend.check_has_updates()
    return UpdatePage(*await _Reader(UPDATES, call, query).page())


async def _is_set_by(event: asyncio.Event, deadline: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            return await event.wait()
    return False
