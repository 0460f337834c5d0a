"""The service, from Python."""

from collections.abc import Mapping
from typing import Any, Self

from processor.api import requests
from processor.api.answer import Answer, answer_from
from processor.api.feed import DECISIONS, UPDATES, Fed, Feed, FeedKind
from processor.api.feed_position import FeedPosition
from processor.api.lookup import look_up
from processor.api.methods import method
from processor.api.request_reply import RequestReply, no_answer
from processor.api.requests import Request
from processor.cluster.admin import REACH_SECONDS, Cluster
from processor.cluster.connection import Connection
from processor.engine.records import Correction, Decision, Progress


class ClientSettings:
    """Settings that are not given come from FDRSTREAM_BROKERS and the other variables that the commands read."""

    def __init__(
        self,
        brokers: str | Connection | None = None,
        *,
        namespace: str | None = None,
        schema_registry: str | None = None,
        timeout: float = 30.0,
    ) -> None:
        if not isinstance(brokers, Connection):
            brokers = Connection.from_environment(brokers=brokers, namespace=namespace, schema_registry=schema_registry)
        elif namespace is not None or schema_registry is not None:
            raise TypeError("set namespace and schema_registry in the Connection")
        self.connection = brokers
        self.timeout = timeout
        self._prepare()

    def _prepare(self) -> None:
        """The rest of a subclass's construction."""

    def _timeout_of(self, request: Request) -> float:
        return self.timeout if request.timeout is None else request.timeout

    def _status(self, stream: str, experiment_id: str | int, timeout: float | None) -> Answer | None:
        seconds = self.timeout if timeout is None else timeout
        cluster = Cluster(self.connection, patience=min(max(seconds, 1.0), REACH_SECONDS))
        found = look_up(cluster, stream, str(experiment_id), timeout=seconds)
        return found[1] if found else None


class Client(ClientSettings):
    """Sends events through Kafka and waits for the worker's answers. Keep one for a process: it is thread-safe.

    After a fork it connects again by itself.

    Each call blocks until its answer is committed, and so is durable and final. It raises `Refused` for a refusal,
    and `NoAnswer` after `timeout` seconds. Repeating a call is always safe, and returns the current answer.
    """

    def _prepare(self) -> None:
        self._request_reply = RequestReply(self.connection, self.timeout)
        self._feeds: list[Feed[Any]] = []

    def _ask(self, request: Request) -> Answer:
        timeout = self._timeout_of(request)
        request_reply = self._request_reply.here()
        if request.is_planned_look:
            request_reply.listen_for_advice()
        future = request_reply.submit(request)
        try:
            reply = future.result(timeout)
        except TimeoutError:
            raise no_answer(timeout) from None
        finally:
            future.cancel()
        if request.is_planned_look and reply.is_repeat:
            reply = request_reply.with_latest_look(reply)
        return answer_from(*reply)

    def _tell(self, request: Request) -> None:
        self._ask(request)

    configure = method(requests.configure, send=_tell)
    start = method(requests.start, send=_ask)
    finish = method(requests.finish, send=_ask)
    abandon = method(requests.abandon, send=_ask)
    observe = method(requests.observe, send=_ask)
    correct = method(requests.correct, send=_ask)

    def status(self, stream: str, experiment_id: str | int, *, timeout: float | None = None) -> Answer | None:
        """How the experiment stands, or None if it is not known. It sends nothing, and reads a whole partition."""
        return self._status(stream, experiment_id, timeout)

    def decisions(
        self,
        group: str,
        *,
        stream: str | None = None,
        idle_timeout: float | None = None,
        resume_only: bool = False,
        position: Mapping[int, int] | None = None,
    ) -> Feed[Decision]:
        """All decisions from the beginning, or from where `group` last stopped.

        Kafka forgets a group that is idle, by default after seven days. The feed then goes on from `position`, an
        earlier feed's. Without one it begins again with a warning, or with `resume_only` raises `FdrstreamError`.
        """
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
    ) -> Feed[Progress | Correction]:
        """Each look at a planned test, and each correction. It is like `decisions`, and needs its own group."""
        start = FeedPosition(group, saved=position, resume_only=resume_only)
        return self._feed(UPDATES, start, stream=stream, idle_timeout=idle_timeout)

    def _feed(
        self, kind: FeedKind[Fed], start: FeedPosition, stream: str | None, idle_timeout: float | None
    ) -> Feed[Fed]:
        for other in self._feeds:
            other.check_may_open_beside(kind, group=start.group)
        feed = Feed(kind, self.connection, start, stream=stream, idle_timeout=idle_timeout)
        self._feeds.append(feed)
        return feed

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()
        self._request_reply.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
