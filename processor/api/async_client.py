"""`Client` for asyncio. Each method does what `Client`'s does, without blocking the event loop."""

import asyncio
from collections.abc import Mapping
from typing import Any, Self

from processor.api import requests
from processor.api.answer import Answer, answer_from
from processor.api.async_feed import AsyncFeed
from processor.api.client import ClientSettings
from processor.api.feed import DECISIONS, UPDATES, Fed, Feed, FeedKind
from processor.api.feed_position import FeedPosition
from processor.api.methods import async_method
from processor.api.request_reply import RequestReply, no_answer
from processor.api.requests import Request
from processor.common.errors import FdrstreamError
from processor.engine.records import Correction, Decision, Progress


class AsyncClient(ClientSettings):
    """Use it in `async with`, which connects. Any number of calls may wait at once."""

    def _prepare(self) -> None:
        self._request_reply: RequestReply | None = None
        self._feeds: list[AsyncFeed[Any]] = []

    async def _ask(self, request: Request) -> Answer:
        if self._request_reply is None:
            raise FdrstreamError("the client is not connected; use it in `async with`")
        if self._request_reply.inherited:
            self._request_reply = await asyncio.to_thread(self._request_reply.here)
        timeout = self._timeout_of(request)
        request_reply = self._request_reply
        if request.is_planned_look:
            await asyncio.to_thread(request_reply.listen_for_advice)
        try:
            reply = await asyncio.wait_for(asyncio.wrap_future(request_reply.submit(request)), timeout)
        except TimeoutError:
            raise no_answer(timeout) from None
        if request.is_planned_look and reply.is_repeat:
            reply = await asyncio.to_thread(request_reply.with_latest_look, reply)
        return answer_from(*reply)

    async def _tell(self, request: Request) -> None:
        await self._ask(request)

    configure = async_method(requests.configure, send=_tell)
    start = async_method(requests.start, send=_ask)
    finish = async_method(requests.finish, send=_ask)
    abandon = async_method(requests.abandon, send=_ask)
    observe = async_method(requests.observe, send=_ask)
    correct = async_method(requests.correct, send=_ask)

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
    ) -> AsyncFeed[Decision]:
        start = FeedPosition(group, saved=position, resume_only=resume_only)
        return self._feed(DECISIONS, start, stream=stream, idle_timeout=idle_timeout)

    def updates(
        self,
        group: str,
        *,
        stream: str | None = None,
        idle_timeout: float | None = None,
        resume_only: bool = False,
        position: Mapping[int, int] | None = None,
    ) -> AsyncFeed[Progress | Correction]:
        start = FeedPosition(group, saved=position, resume_only=resume_only)
        return self._feed(UPDATES, start, stream=stream, idle_timeout=idle_timeout)

    def _feed(
        self, kind: FeedKind[Fed], start: FeedPosition, stream: str | None, idle_timeout: float | None
    ) -> AsyncFeed[Fed]:
        feed = AsyncFeed(Feed(kind, self.connection, start, stream=stream, idle_timeout=idle_timeout))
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
