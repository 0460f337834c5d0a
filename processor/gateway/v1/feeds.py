"""Each decision, or each update, once and in each stream's order."""

import asyncio
from contextlib import suppress
from typing import Annotated, Any, Final, Generic

from msgspec import Meta, Struct

from processor.engine.records import Decision
from processor.gateway.limits import LONGEST_POLL_SECONDS, MAX_POLL_SECONDS
from processor.gateway.model.feed_queries import (
    DECISIONS,
    UPDATES,
    Fed,
    FeedSource,
    Mark,
    UnknownMark,
    decisions_that_0_2_left_out,
    latest_marks,
    overruled_among,
    records_after,
)
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.record_views import (
    CorrectionView,
    DecisionView,
    ProgressView,
    view_of_decision,
    view_of_update,
)
from processor.gateway.v1.streams import Limit

_FROM_NOW: Final = "now"
_NOT_OURS: Final = (
    "cursor comes from another namespace, or from streams that this token or this `stream` does not cover; "
    "use it as it was given, or begin again without one"
)

_ABOUT_THE_WAIT: Final = f"Seconds to wait for an item. It answers after {LONGEST_POLL_SECONDS} at the latest."

_NextCursor = Annotated[str, Meta(description="Keep it once the items are handled. It serves on any gateway.")]


class DecisionPage(Struct):
    items: list[DecisionView]
    next_cursor: _NextCursor


class UpdatePage(Struct):
    items: Annotated[
        list[ProgressView | CorrectionView], Meta(description="Pass over any `type` that you do not know.")
    ]
    next_cursor: _NextCursor


class FeedQuery(Struct):
    cursor: Annotated[str, Meta(description="The last next_cursor, or `now`. With none, from the beginning.")] = ""
    wait: Annotated[float, Meta(ge=0, le=MAX_POLL_SECONDS, description=_ABOUT_THE_WAIT)] = 0.0
    stream: Annotated[str, Meta(description="Only this stream. Keep it the same for one cursor.")] = ""
    limit: Limit = 100


class _Reader(Generic[Fed]):
    """A cursor has the partition count and the marks.

    Release 0.2 took its readers past decisions that it could not read. Where the streams have such decisions, a cursor
    has a third part: the marks up to which they have been given since, or None once all have. So a cursor without it
    may be from 0.2, and 0.2 refuses one with it.
    """

    def __init__(self, source: FeedSource[Fed], call: Call, query: FeedQuery) -> None:
        self._source: FeedSource[Fed] = source
        self._call = call
        self._backend = call.backend
        self._query = query
        self._partitions = call.backend.follower.partitions
        self._marks: list[Mark] = []
        self._made_up_to: list[Mark] | None = None
        self.overruled: set[tuple[str, int]] = set()  # Among the decisions of its page.

    def _wants(self, stream: str) -> bool:
        return stream == self._query.stream if self._query.stream else self._call.rights.read.sees(stream)

    def _streams(self) -> list[StreamTotals]:
        return [
            each for each in self._backend.streams_in(self._call.rights.read) if self._query.stream in ("", each.name)
        ]

    def _is_beyond_0_2(self) -> bool:
        is_decisions = self._source.table == DECISIONS.table
        return is_decisions and any(each.first_beyond_0_2 is not None for each in self._streams())

    def _take_cursor(self, cursor: str) -> None:
        mark: Any = tuple[(bytes, *(Integer for _ in range(self._source.key_length)))]  # type: ignore[misc]
        try:
            partitions, marks, made_up_to = place_in(cursor, tuple[int, list[mark], list[mark] | None])
        except Problem:
            partitions, marks = place_in(cursor, tuple[int, list[mark]])
            made_up_to = []
        if partitions != self._partitions or max(len(marks), len(made_up_to or ())) > partitions:
            raise Problem("invalid", _NOT_OURS)
        self._marks = _as_marks(marks)
        self._made_up_to = None if made_up_to is None else _as_marks(made_up_to)

    def _cursor(self) -> str:
        place = (self._partitions, _as_tuples(self._marks))
        if self._is_beyond_0_2():
            return cursor_for((*place, None if self._made_up_to is None else _as_tuples(self._made_up_to)))
        return cursor_for(place)

    async def _begin(self) -> list[Fed]:
        if self._query.cursor == _FROM_NOW:
            await self._backend.catch_up_now()
            self._marks = latest_marks(self._source, self._streams())
        elif self._query.cursor:
            self._take_cursor(self._query.cursor)
        with suppress(UnknownMark):
            return await self._next_ones()
        await self._backend.catch_up_now()  # The gateway that gave the cursor may be ahead of this one.
        return await self._go_on()

    def _read(self) -> list[Any]:
        model = self._backend.model
        limit = self._query.limit
        if self._made_up_to is not None and self._is_beyond_0_2():
            late, self._made_up_to = decisions_that_0_2_left_out(
                model, self._streams(), self._made_up_to, limit=limit, upto=self._marks
            )
            if late:
                return late
        records, self._marks = records_after(self._source, model, self._streams(), self._marks, limit=limit)
        self._made_up_to = None
        return records

    async def _next_ones(self) -> list[Fed]:
        def read() -> list[Fed]:
            """In one turn, since pages that waited for a second would pile up in memory."""
            records = self._read()
            self.overruled = overruled_among(
                self._backend.model, (each for each in records if isinstance(each, Decision))
            )
            return records

        return await self._backend.in_thread(read)

    def _must_end(self) -> bool:
        """For a reader that has got all that it can. Raises if a record of its streams could not be read."""
        for unread in self._backend.model.progress.unread:
            if unread.topic == self._source.table and self._wants(unread.stream):
                cause = "a record that this gateway cannot read; upgrade it or check --schema-registry, as its log says"
                raise Problem("unavailable", f"the feed waits at {cause}")
        return self._backend.is_stopping

    async def _go_on(self) -> list[Fed]:
        await self._backend.catch_up()  # The model may be being filled again.
        try:
            return await self._next_ones()
        except UnknownMark:
            raise Problem("invalid", _NOT_OURS) from None

    async def page(self) -> tuple[list[Fed], str]:
        """Its records, and the cursor after them."""
        if self._query.stream:
            self._call.check_may_read(self._query.stream)
        deadline = asyncio.get_running_loop().time() + min(self._query.wait, LONGEST_POLL_SECONDS)
        with self._backend.polls.taken(), self._backend.listening(self._source.table, self._wants) as has_news:
            records = await self._begin()
            while not (records or self._must_end()) and await _is_set_by(has_news, deadline):
                has_news.clear()
                records = await self._go_on()
        return records, self._cursor()


def _as_marks(tuples: list[Any]) -> list[Mark]:
    return [Mark(digest, tuple(key)) for digest, *key in tuples]


def _as_tuples(marks: list[Mark]) -> list[tuple[Any, ...]]:
    return [(each.stream_digest, *each.key) for each in marks]


async def list_decisions(call: Call, query: FeedQuery) -> DecisionPage:
    reader = _Reader(DECISIONS, call, query)
    decisions, cursor = await reader.page()
    items = [
        view_of_decision(each, with_offsets=call.sees_all, corrected=(each.stream, each.index) in reader.overruled)
        for each in decisions
    ]
    return DecisionPage(items, next_cursor=cursor)


async def list_updates(call: Call, query: FeedQuery) -> UpdatePage:
    call.backend.check_has_updates()
    updates, cursor = await _Reader(UPDATES, call, query).page()
    return UpdatePage([view_of_update(each, with_offsets=call.sees_all) for each in updates], next_cursor=cursor)


async def _is_set_by(event: asyncio.Event, deadline: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            return await event.wait()
    return False
