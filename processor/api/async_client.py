"""`Client` for asyncio. Each method does what `Client`'s does, without blocking the event loop."""

import asyncio
from collections.abc import Mapping
from typing import Self

from processor.api import requests
from processor.api.answer import Answer, answer_from
from processor.api.async_feed import AsyncDecisionFeed
from processor.api.client import ClientSettings
from processor.api.feed import DecisionFeed
from processor.api.feed_position import FeedPosition
from processor.api.methods import async_method
from processor.api.request_reply import RequestReply, no_answer
from processor.api.requests import Request
from processor.errors import FdrstreamError


class AsyncClient(ClientSettings):
    """Use it in `async with`, which connects. Any number of calls may wait at once."""

    def _prepare(self) -> None:
        self._request_reply: RequestReply | None = None
        self._feeds: list[AsyncDecisionFeed] = []

    async def _ask(self, request: Request) -> Answer:
        if self._request_reply is None:
            raise FdrstreamError("the client is not connected; use it in `async with`")
        if self._request_reply.inherited:
            self._request_reply = await asyncio.to_thread(self._request_reply.here)
        timeout = self._timeout_of(request)
        try:
            future = asyncio.wrap_future(self._request_reply.submit(request))
            return answer_from(await asyncio.wait_for(future, timeout))
        except TimeoutError:
            raise no_answer(timeout) from None

    async def _tell(self, request: Request) -> None:
        await self._ask(request)

    configure = async_method(requests.configure, send=_tell)
    start = async_method(requests.start, send=_ask)
    finish = async_method(requests.finish, send=_ask)
    abandon = async_method(requests.abandon, send=_ask)
    observe = async_method(requests.observe, send=_ask)

    async def status(self, stream: str, experiment_id: str | int, *, timeout: float | None = None) -> Answer | None:
        return await asyncio.to_thread(self._status, stream, experiment_id, timeout)

    def decisions(
        self,
        group: str,
        *,
        stream: str | None = None,
        idle_timeout: float | None = None,
        resume_only: bool = False,
        position: Mapping[int, int] | None = None,
    ) -> AsyncDecisionFeed:
        start = FeedPosition(group, saved=position, resume_only=resume_only)
        feed = AsyncDecisionFeed(DecisionFeed(self.connection, start, stream=stream, idle_timeout=idle_timeout))
        self._feeds.append(feed)
        return feed

    async def __aenter__(self) -> Self:
        self._request_reply = await asyncio.to_thread(RequestReply, self.connection, self.timeout)
        return self

    async def __aexit__(self, *exception: object) -> None:
        for feed in self._feeds:
            await feed.close()
        if self._request_reply:
            await asyncio.to_thread(self._request_reply.close)
