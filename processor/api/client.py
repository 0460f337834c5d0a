"""The service, from Python."""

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
from processor.api.exchange import Exchange, no_answer
from processor.api.feed import DecisionFeed
from processor.cluster.connection import Connection
from processor.engine.events import ABANDONED, FINISHED, STARTED
from processor.procedures.catalogue import DEFAULT_PROCEDURE


def resolve(brokers: str | Connection | None, namespace: str | None, schema_registry: str | None) -> Connection:
    if isinstance(brokers, Connection):
        if namespace is not None or schema_registry is not None:
            raise TypeError("set namespace and schema_registry in the Connection")
        return brokers
    return Connection.from_environment(brokers=brokers, namespace=namespace, schema_registry=schema_registry)


class Client:
    """Sends events through Kafka and waits for the worker's answers. Keep one for a process: it is thread-safe.

    Each call blocks until its answer is committed, and so is durable and final. It raises `Refused` for a refusal,
    and `NoAnswer` after `timeout` seconds. Repeating a call is always safe, and returns the answer that stands.

    Settings that are not given come from FDRSTREAM_BROKERS and the other variables that the commands read.
    """

    def __init__(
        self,
        brokers: str | Connection | None = None,
        *,
        namespace: str | None = None,
        schema_registry: str | None = None,
        timeout: float = 30.0,
    ) -> None:
        self.connection, self.timeout = resolve(brokers, namespace, schema_registry), timeout
        self._exchange = Exchange(self.connection, timeout)
        self._feeds: list[DecisionFeed] = []

    def configure(
        self,
        stream: str,
        procedure: str = DEFAULT_PROCEDURE,
        alpha: float = 0.05,
        params: Mapping[str, object] | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        """Choose a stream's rule, before its first start."""
        self._ask(configure_request(stream, procedure, alpha, params), timeout)

    def start(
        self, stream: str, experiment_id: str | int, *, timeout: float | None = None, **fields: Unpack[StartFields]
    ) -> Answer:
        """The answer's `level` is None if the rule fixes it later."""
        return self._ask(Request(STARTED, stream, experiment_id, fields), timeout)

    def finish(
        self,
        stream: str,
        experiment_id: str | int,
        p_value: float | None = None,
        *,
        timeout: float | None = None,
        **fields: Unpack[FinishFields],
    ) -> Answer:
        """The answer's `outcome` is `pending` if the result is held or its decision must wait."""
        return self._ask(Request(FINISHED, stream, experiment_id, {"p_value": p_value, **fields}), timeout)

    def abandon(
        self,
        stream: str,
        experiment_id: str | int,
        reason: str | None = None,
        *,
        time: Time | None = None,
        timeout: float | None = None,
    ) -> Answer:
        return self._ask(Request(ABANDONED, stream, experiment_id, {"reason": reason, "time": time}), timeout)

    def observe(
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
        """An interim look at a test that was started with `sequential`: `results` with a plan, or else two arms."""
        return self._ask(observe_request(stream, experiment_id, control, treatment, results, time), timeout)

    def decisions(self, group: str, *, stream: str | None = None, idle_timeout: float | None = None) -> DecisionFeed:
        """All decisions from the beginning, or from where `group` last stopped."""
        self._feeds.append(DecisionFeed(self.connection, group, stream, idle_timeout))
        return self._feeds[-1]

    def _ask(self, request: Request, timeout: float | None) -> Answer:
        timeout, future = self.timeout if timeout is None else timeout, self._exchange.submit(request)
        try:
            return answer_from(future.result(timeout))
        except TimeoutError:
            raise no_answer(timeout) from None
        finally:
            future.cancel()

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()
        self._exchange.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
