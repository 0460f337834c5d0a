"""A feed, for asyncio."""

import asyncio
import time
from typing import Generic, Self

from processor.api.feed import Fed, Feed


class AsyncFeed(Generic[Fed]):
    """`Feed` for `async for` and `async with`. A cancelled wait loses no record."""

    def __init__(self, feed: Feed[Fed]) -> None:
        self._feed: Feed[Fed] = feed
        self._polling: asyncio.Task[Fed | None] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Fed:
        began = time.monotonic()
        patience = self._feed.idle_timeout
        while patience is None or time.monotonic() - began < patience:
            polling = self._polling or asyncio.create_task(asyncio.to_thread(self._feed.poll, 0.1))
            self._polling = polling
            await asyncio.wait([polling])
            self._polling = None
            if record := polling.result():
                return record
        raise StopAsyncIteration

    @property
    def position(self) -> dict[int, int]:
        return self._feed.position

    def acknowledge(self) -> None:
        if self._polling is None:  # Otherwise the feed's latest record is one that the caller has not seen.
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
