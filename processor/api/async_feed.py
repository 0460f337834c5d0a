"""The feed of decisions, for asyncio."""

import asyncio
import time
from typing import Self

from processor.api.feed import DecisionFeed
from processor.engine.records import Decision


class AsyncDecisionFeed:
    """`DecisionFeed` for `async for` and `async with`. A cancelled wait loses no decision."""

    def __init__(self, feed: DecisionFeed) -> None:
        self._feed = feed
        self._polling: asyncio.Task[Decision | None] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Decision:
        began = time.monotonic()
        patience = self._feed.idle_timeout
        while patience is None or time.monotonic() - began < patience:
            polling = self._polling or asyncio.create_task(asyncio.to_thread(self._feed.poll, 0.1))
            self._polling = polling
            await asyncio.wait([polling])
            self._polling = None
            if decision := polling.result():
                return decision
        raise StopAsyncIteration

    @property
    def position(self) -> dict[int, int]:
        return self._feed.position

    def acknowledge(self) -> None:
        if self._polling is None:  # Otherwise the feed's latest decision is one that the caller has not seen.
            self._feed.acknowledge()

    async def close(self) -> None:
        if self._polling:
            await asyncio.wait([self._polling])
        await asyncio.to_thread(self._feed.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        if kind is None:
            self.acknowledge()
        await self.close()
