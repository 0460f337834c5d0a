"""All that the routes draw on: the model, the threads that keep it fresh, and the way to write."""

import asyncio
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Final, TypeVar

from processor.cluster.admin import Cluster
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError
from processor.engine.records import Decision, Progress, Record
from processor.gateway import limits
from processor.gateway.access import Tokens
from processor.gateway.event_writer import EventWriter
from processor.gateway.follower import Follower
from processor.gateway.lag_monitor import LagMonitor
from processor.gateway.limits import ConcurrencyLimit
from processor.gateway.model.database import READERS, Damaged
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.states import find
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.priors import Priors
from processor.gateway.problems import Problem
from processor.gateway.proxy_sign_on import ProxySignOn
from processor.gateway.sessions import Sessions
from processor.gateway.stream_patterns import StreamPatterns
from processor.gateway.worker_presence import WorkerPresence
from processor.outcomes.experiment_state import ExperimentState

T = TypeVar("T")
CATCH_UP_SECONDS: Final = 3.0
MOST_SECONDS_BEHIND: Final = 30.0
_FED: Final = (Decision.topic, Progress.topic)
_CANNOT_READ: Final = "the topics cannot be read; the gateway's log says why"
_DAMAGED: Final = "the gateway's read model is damaged, and is being filled again from the topics"


@dataclass(frozen=True)
class GatewayOptions:
    host: str = "127.0.0.1"
    port: int = 0
    tokens: Tokens | None = None
    data: Path | None = None
    writes: bool = True
    only_configured_streams: bool = False
    timeout: float = 10.0
    allow_forwarded: bool = False
    require_admin: bool = False
    sign_on: ProxySignOn | None = None


def not_done(cause: str) -> Problem:
    return Problem("unavailable", f"{cause}, so nothing was done; try again soon")


class Backend:
    def __init__(self, cluster: Cluster, options: GatewayOptions, loop: asyncio.AbstractEventLoop) -> None:
        topics = cluster.topics
        needed = (topics.events, *topics.answers) if options.writes else topics.answers
        cluster.wait_for(*needed, seconds=TOPIC_WAIT_SECONDS)
        self.options = options
        self.connection = cluster.connection
        self.sessions = Sessions(options.tokens, cluster.connection.namespace) if options.tokens else None
        self._loop = loop
        self.model = ReadModel(options.data)
        self.follower = Follower(cluster, self.model, on_batch=self._pass_on)
        self.lag = LagMonitor(Cluster(cluster.connection), self.model, self.follower)
        self.workers = WorkerPresence(Cluster(cluster.connection))
        self.priors = Priors(self.model)
        self.writer = None
        if options.writes:
            self.writer = EventWriter(cluster.connection, self.follower, timeout=options.timeout)
        self.writes = ConcurrencyLimit("writes", limits.MAX_WAITING_WRITES)
        self.polls = ConcurrencyLimit("polls", limits.MAX_WAITING_POLLS)
        self.queries = ConcurrencyLimit("queries", limits.MAX_WAITING_QUERIES)
        self.exports = ConcurrencyLimit("exports", limits.MAX_EXPORTS)
        self.unsent = ConcurrencyLimit("bytes of answers", limits.MAX_UNSENT_BYTES)
        self.is_stopping = False
        self._checking = threading.Thread(target=self.model.database.check, args=(lambda: self.is_stopping,))
        self._threads = ThreadPoolExecutor(READERS, thread_name_prefix="fdrstream-query")
        self._turns = asyncio.Semaphore(2 * READERS)
        self._changed = asyncio.Event()
        self._listeners: dict[asyncio.Event, tuple[str, Callable[[str], bool]]] = {}

    def start(self) -> None:
        self.follower.start()
        self.lag.start()
        self.workers.start()
        self._checking.start()

    def begin_to_stop(self) -> None:
        """Polls of the feeds are answered now, so that their callers move on to another gateway."""
        self.is_stopping = True
        for event in self._listeners:
            event.set()

    def _pass_on(self, records: list[Record]) -> None:
        """This alone runs in the follower's thread, and may come before the lag is first measured."""
        self.lag.model.advance(self.follower.next)
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._hear, records)

    def _hear(self, records: list[Record]) -> None:
        if self.writer:
            self.writer.hear(records)
        if self._listeners:
            news = {(record.topic, record.stream) for record in records if record.topic in _FED and record.stream}
            for event, (topic, wants) in self._listeners.items():
                if not event.is_set() and any(where == topic and wants(stream) for where, stream in news):
                    event.set()
        self._changed.set()
        self._changed.clear()

    async def until(self, condition: Callable[[], T | None]) -> T:
        """Tries it after each batch."""
        while not (value := condition()):
            await self._changed.wait()
        return value

    @contextmanager
    def listening(self, topic: str, wants: Callable[[str], bool]) -> Iterator[asyncio.Event]:
        """The event is set by each record of this topic in a stream that is wanted."""
        event = asyncio.Event()
        self._listeners[event] = (topic, wants)
        try:
            yield event
        finally:
            del self._listeners[event]

    @property
    def has_caught_up(self) -> bool:
        """Once, since it started. Before that, the model could deny what has long been decided."""
        return self.lag.model.current_as_of is not None and self.model.has_indexes

    async def catch_up(self, as_of: float = 0.0) -> None:
        """Returns once the model has all that was committed at that moment."""

        def is_current() -> bool:
            reached = self.lag.model.current_as_of
            return reached is not None and reached >= as_of and self.model.has_indexes

        if not is_current():
            self.lag.look_now()
            await self._within_reason(is_current, or_else="is still reading the topics")

    async def catch_up_on_summaries(self) -> None:
        if not self.model.is_summarised.is_set():
            await self._within_reason(self.model.is_summarised.is_set, or_else="is still adding up the ended tests")

    async def _within_reason(self, condition: Callable[[], bool], or_else: str) -> None:
        try:
            with self.queries.taken():
                async with asyncio.timeout(CATCH_UP_SECONDS):
                    await self.until(condition)
        except TimeoutError:
            cause = or_else if self.lag.kafka_answers else "cannot reach Kafka"
            raise not_done(self.storage_trouble or f"the gateway {cause}") from None

    async def catch_up_now(self) -> None:
        await self.catch_up(as_of=time.monotonic())

    async def query(self, work: Callable[[], T]) -> T:
        with self.queries.taken():
            return await self.in_thread(work)

    async def in_thread(self, work: Callable[[], T]) -> T:
        """For a request that has its place under another limit."""
        async with self._turns:  # Or the threads would pile up results faster than the loop can send them.
            with self._of_one_model():
                return await self._loop.run_in_executor(self._threads, work)

    def find(self, stream: str, experiment_id: str) -> ExperimentState | None:
        with self._of_one_model(), self.model.database.quickly() as sql:
            return find(sql, stream, experiment_id)

    @contextmanager
    def _of_one_model(self) -> Iterator[None]:
        """What is read while the model is being emptied could pass for the whole truth."""
        generation = self.follower.generation
        try:
            yield
        except Damaged:
            raise not_done(_DAMAGED) from None
        except sqlite3.OperationalError:  # A new fill takes indexes away.
            if generation == self.follower.generation:
                raise
        if generation != self.follower.generation:
            raise not_done("the gateway is reading the topics again")

    def streams_in(self, scope: StreamPatterns) -> list[StreamTotals]:
        streams = list(self.model.streams.values())
        return streams if scope.is_whole else [each for each in streams if scope.sees(each.name)]

    @property
    def is_alive(self) -> bool:
        return self.follower.is_alive() and self.lag.is_alive()

    @property
    def storage_trouble(self) -> str | None:
        if self.model.database.damage:
            return _DAMAGED
        return self.follower.cannot_write

    @property
    def own_trouble(self) -> str | None:
        """What another gateway might not have. It names no stream and no count."""
        if not self.is_alive:
            return _CANNOT_READ
        return self.storage_trouble or (None if self.has_caught_up else "it is still reading the topics")

    @property
    def trouble(self) -> str | None:
        """Why what it says may be out of date. It names no stream and no count."""
        progress = self.model.progress
        if self.storage_trouble:
            return self.storage_trouble
        if not self.lag.kafka_answers:
            return "Kafka does not answer"
        if self.follower.problem or not self.is_alive:
            return _CANNOT_READ
        if progress.unreadable and not progress.records:
            return "no record can be read; check --schema-registry"
        if progress.unread:
            return "some records cannot be read; upgrade the gateway or check --schema-registry, as its log says"
        if self.has_caught_up and self.lag.model.seconds > MOST_SECONDS_BEHIND:
            return f"the read model is more than {MOST_SECONDS_BEHIND:g} s behind"
        return None

    @property
    def why_no_advice(self) -> str | None:
        access = self.follower.updates
        return None if access == "readable" else why_no_updates(access, self.connection.topics.updates)

    def check_has_updates(self) -> None:
        """While the topic is only missing there are none, which an empty answer says truly."""
        if self.follower.updates == "denied":
            raise Problem("unavailable", f"this gateway cannot show looks, advice or corrections: {self.why_no_advice}")

    def check(self) -> None:
        if not self.is_alive:
            raise FdrstreamError("the gateway can no longer read the topics, for the cause above")

    def close(self) -> None:
        self.is_stopping = True
        if self._checking.is_alive():
            self._checking.join()
        if self.follower.is_alive():
            self.follower.stop()
        if self.lag.is_alive():
            self.lag.stop()
        if self.workers.is_alive():
            self.workers.stop()
        if self.writer:
            self.writer.close()
        self._threads.shutdown(cancel_futures=True)
        self.priors.close()
        if not self.follower.is_alive():
            self.model.database.close()
