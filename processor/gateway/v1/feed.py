"""Each decision once, in each stream's order."""

import asyncio
from contextlib import suppress
from typing import Annotated, Any, Final

from msgspec import Meta, Struct, defstruct, structs

from processor.engine.records import Decision
from processor.gateway.experiment import PLACE_IN_THE_LOG
from processor.gateway.limits import MAX_POLL_SECONDS
from processor.gateway.model.decisions import Mark, UnknownMark, decisions_after, latest_marks
from processor.gateway.model.streams import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.streams import Limit

_FROM_NOW: Final = "now"
_NOT_OURS: Final = (
    "cursor comes from another namespace, or from streams that this token or this `stream` does not cover; "
    "use it as it was given, or begin again without one"
)

FedDecision: Any = defstruct(
    "Decision",
    [(field.name, int | None if field.name in PLACE_IN_THE_LOG else field.type) for field in structs.fields(Decision)],
    namespace={"__doc__": "Act only on outcomes that you know, and never on a backfill."},
)


class DecisionPage(Struct):
    items: list[FedDecision]
    next_cursor: Annotated[str, Meta(description="Keep it once the items are handled. It serves on any gateway.")]


class DecisionQuery(Struct):
    cursor: Annotated[str, Meta(description="The last next_cursor, or `now`. With none, from the beginning.")] = ""
    wait: Annotated[float, Meta(ge=0, le=MAX_POLL_SECONDS, description="Seconds to wait for a decision.")] = 0.0
    stream: Annotated[str, Meta(description="Only this stream. Keep it the same for one cursor.")] = ""
    limit: Limit = 100


class _Reader:
    def __init__(self, call: Call, query: DecisionQuery) -> None:
        self._call = call
        self._backend = call.backend
        self._query = query
        self._partitions = call.backend.follower.partitions
        self._marks: list[Mark] = []

    def wants(self, stream: str) -> bool:
        return stream == self._query.stream if self._query.stream else self._call.rights.read.sees(stream)

    def _streams(self) -> list[StreamTotals]:
        return [
            each for each in self._backend.streams_in(self._call.rights.read) if self._query.stream in ("", each.name)
        ]

    async def begin(self) -> list[Decision]:
        if self._query.cursor == _FROM_NOW:
            await self._backend.catch_up_now()
            self._marks = latest_marks(self._streams())
        elif self._query.cursor:
            partitions, marks = place_in(self._query.cursor, tuple[int, list[tuple[bytes, Integer]]])
            if partitions != self._partitions or len(marks) > partitions:
                raise Problem("invalid", _NOT_OURS)
            self._marks = [Mark(*each) for each in marks]
        with suppress(UnknownMark):
            return await self.next_ones()
        await self._backend.catch_up_now()  # The gateway that gave the cursor may be ahead of this one.
        return await self.go_on()

    async def next_ones(self) -> list[Decision]:
        def read() -> tuple[list[Decision], list[Mark]]:
            return decisions_after(self._backend.model, self._streams(), self._marks, limit=self._query.limit)

        decisions, self._marks = await self._backend.in_thread(read)
        return decisions

    async def go_on(self) -> list[Decision]:
        try:
            return await self.next_ones()
        except UnknownMark:
            raise Problem("invalid", _NOT_OURS) from None

    def page(self, decisions: list[Decision]) -> DecisionPage:
        hidden = {} if self._call.sees_all else dict.fromkeys(PLACE_IN_THE_LOG)
        items = [FedDecision(**structs.asdict(each) | hidden) for each in decisions]
        return DecisionPage(items=items, next_cursor=cursor_for((self._partitions, self._marks)))


async def list_decisions(call: Call, query: DecisionQuery) -> DecisionPage:
    if query.stream:
        call.check_may_read(query.stream)
    reader = _Reader(call, query)
    deadline = asyncio.get_running_loop().time() + query.wait
    with call.backend.polls.taken(), call.backend.listening(reader.wants) as decided:
        decisions = await reader.begin()
        while not decisions and await _is_set_by(decided, deadline):
            decided.clear()
            decisions = await reader.go_on()
    return reader.page(decisions)


async def _is_set_by(event: asyncio.Event, deadline: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            return await event.wait()
    return False
