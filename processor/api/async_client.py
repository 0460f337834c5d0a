"""`Client` for asyncio. Each method does what `Client`'s does, without blocking the event loop."""

import asyncio
import time as clock
from collections.abc import Mapping, Sequence
from typing import Self, Unpack

from processor.api.answers import (
    Answer,
    ArmSummary,
    FinishFields,
    Request,
    ResultRow,
    StartFields,
    Time,
    answer_from,
    configure_request,
    observe_request,
)
from processor.api.client import resolve
from processor.api.exchange import Exchange, no_answer
from processor.api.feed import DecisionFeed
from processor.cluster.connection import Connection
from processor.engine.events import ABANDONED, FINISHED, STARTED
from processor.engine.records import Decision
from processor.errors import FdrstreamError
from processor.procedures.catalogue import DEFAULT_PROCEDURE


class AsyncDecisionFeed:
    """`DecisionFeed` for `async for` and `async with`. A cancelled wait loses no decision."""

    def __init__(self, feed: DecisionFeed) -> None:
        self._feed = feed
        self._polling: asyncio.Task[Decision | None] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Decision:
        began, patience = clock.monotonic(), self._feed.idle_timeout
        while patience is None or clock.monotonic() - began < patience:
            polling = self._polling = self._polling or asyncio.create_task(asyncio.to_thread(self._feed.poll, 0.1))
            await asyncio.wait([polling])
            self._polling = None
            if decision := polling.result():
                return decision
        raise StopAsyncIteration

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


class AsyncClient:
    """Use it in `async with`, which connects. Any number of calls may wait at once."""

    def __init__(
        self,
        brokers: str | Connection | None = None,
        *,
        namespace: str | None = None,
        schema_registry: str | None = None,
        timeout: float = 30.0,
    ) -> None:
        self.connection, self.timeout = resolve(brokers, namespace, schema_registry), timeout
        self._exchange: Exchange | None = None
        self._feeds: list[AsyncDecisionFeed] = []

    async def configure(
        self,
        stream: str,
        procedure: str = DEFAULT_PROCEDURE,
        alpha: float = 0.05,
        params: Mapping[str, object] | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        await self._ask(configure_request(stream, procedure, alpha, params), timeout)

    async def start(
        self, stream: str, experiment_id: str | int, *, timeout: float | None = None, **fields: Unpack[StartFields]
    ) -> Answer:
        return await self._ask(Request(STARTED, stream, experiment_id, fields), timeout)

    async def finish(
        self,
        stream: str,
        experiment_id: str | int,
        p_value: float | None = None,
        *,
        timeout: float | None = None,
        **fields: Unpack[FinishFields],
    ) -> Answer:
        return await self._ask(Request(FINISHED, stream, experiment_id, {"p_value": p_value, **fields}), timeout)

    async def abandon(
        self,
        stream: str,
        experiment_id: str | int,
        reason: str | None = None,
        *,
        time: Time | None = None,
        timeout: float | None = None,
    ) -> Answer:
        return await self._ask(Request(ABANDONED, stream, experiment_id, {"reason": reason, "time": time}), timeout)

    async def observe(
        self,
        stream: str,
        experiment_id: str | int,
        control: ArmSummary | None = None,
        treatment: ArmSummary | None = None,
        *,
        results: Sequence[ResultRow] | None = None,
        time: Time | None = None,
        timeout: float | None = None,
    ) -> Answer:
        return await self._ask(observe_request(stream, experiment_id, control, treatment, results, time), timeout)

    def decisions(
        self, group: str, *, stream: str | None = None, idle_timeout: float | None = None
    ) -> AsyncDecisionFeed:
        self._feeds.append(AsyncDecisionFeed(DecisionFeed(self.connection, group, stream, idle_timeout)))
        return self._feeds[-1]

    async def _ask(self, request: Request, timeout: float | None) -> Answer:
        if self._exchange is None:
            raise FdrstreamError("the client is not connected; use it in `async with`")
        timeout = self.timeout if timeout is None else timeout
        try:
            return answer_from(await asyncio.wait_for(asyncio.wrap_future(self._exchange.submit(request)), timeout))
        except TimeoutError:
            raise no_answer(timeout) from None

    async def __aenter__(self) -> Self:
        self._exchange = await asyncio.to_thread(Exchange, self.connection, self.timeout)
        return self

    async def __aexit__(self, *exception: object) -> None:
        for feed in self._feeds:
            await feed.close()
        if self._exchange:
            await asyncio.to_thread(self._exchange.close)
