"""The engine in this process, with no Kafka."""

from collections.abc import Mapping, Sequence
from typing import Unpack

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
from processor.engine.core import Engine
from processor.engine.events import ABANDONED, FINISHED, STARTED
from processor.engine.records import Decision
from processor.procedures.catalogue import DEFAULT_PROCEDURE


class Stream:
    """One stream, kept in memory. It gives the levels and decisions that the service would, and is not thread-safe.

    Parameters go in `params` or as keywords. Every method raises `Refused` for an event that the service would
    refuse, and returns the answer that stands when it is repeated.

    >>> stream = Stream("alpha-spending", alpha=0.05, bound=20)
    >>> round(stream.start("blue-button").level, 6)
    0.0025
    >>> stream.finish("blue-button", p_value=0.0004).outcome
    'discovery'
    """

    def __init__(
        self,
        procedure: str = DEFAULT_PROCEDURE,
        alpha: float = 0.05,
        params: Mapping[str, object] | None = None,
        *,
        name: str = "default",
        **more_params: object,
    ) -> None:
        self.name = name
        self.decisions: list[Decision] = []
        """Every decision so far, in order, those that came late included."""
        self._engine, self._offset = Engine(), 0
        self._ask(configure_request(name, procedure, alpha, {**(params or {}), **more_params}))

    def start(self, experiment_id: str | int, **fields: Unpack[StartFields]) -> Answer:
        """The answer's `level` is None if the rule fixes it later."""
        return self._ask(Request(STARTED, self.name, experiment_id, fields))

    def finish(self, experiment_id: str | int, p_value: float | None = None, **fields: Unpack[FinishFields]) -> Answer:
        """The answer's `outcome` is `pending` if the result is held or its decision must wait."""
        return self._ask(Request(FINISHED, self.name, experiment_id, {"p_value": p_value, **fields}))

    def abandon(self, experiment_id: str | int, reason: str | None = None, *, time: Time | None = None) -> Answer:
        return self._ask(Request(ABANDONED, self.name, experiment_id, {"reason": reason, "time": time}))

    def observe(
        self,
        experiment_id: str | int,
        control: ArmSummary | None = None,
        treatment: ArmSummary | None = None,
        *,
        results: Sequence[ResultRow] | None = None,
        time: Time | None = None,
    ) -> Answer:
        """An interim look at a test that was started with `sequential`: `results` with a plan, or else two arms."""
        return self._ask(observe_request(self.name, experiment_id, control, treatment, results, time))

    def _ask(self, request: Request) -> Answer:
        records = self._engine.handle(request.event, request.data, 0, self._offset)
        self._offset += 1
        self.decisions += [record for record in records if isinstance(record, Decision)]
        return answer_from(next(filter(request.is_answered_by, records)))
