"""The engine in this process, with no Kafka."""

from collections.abc import Mapping

from processor.api import requests
from processor.api.answer import Answer, answer_from
from processor.api.methods import one_stream_method
from processor.api.requests import Request
from processor.engine.core import Engine
from processor.engine.records import Correction, Decision, Progress
from processor.procedures.catalogue import DEFAULT_PROCEDURE


class Stream:
    """One stream, kept in memory. It gives the levels and decisions that the service would, and is not thread-safe.

    Parameters go in `params` or as keywords. Every method raises `Refused` for an event that the service would
    refuse, and returns the current answer when it is repeated.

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
        self.corrections: list[Correction] = []
        """Every correction so far. The decisions above stay as they were first given."""
        self._latest_looks: dict[str | None, Progress] = {}
        self._engine = Engine()
        self._offset = 0
        self._ask(requests.configure(name, procedure=procedure, alpha=alpha, params={**(params or {}), **more_params}))

    def _ask(self, request: Request) -> Answer:
        records = self._engine.handle(request.event, data=request.data, offset=self._offset)
        self._offset += 1
        self.decisions += [record for record in records if isinstance(record, Decision)]
        for record in records:
            if isinstance(record, Correction):
                self.corrections.append(record)
                self._latest_looks.pop(record.experiment_id, None)
            elif isinstance(record, Progress):
                self._latest_looks[record.experiment_id] = record
        look = self._latest_looks.get(request.event.experiment_id) if request.is_planned_look else None
        return answer_from(next(filter(request.is_answered_by, records)), look)

    start = one_stream_method(requests.start, send=_ask)
    finish = one_stream_method(requests.finish, send=_ask)
    abandon = one_stream_method(requests.abandon, send=_ask)
    observe = one_stream_method(requests.observe, send=_ask)
    correct = one_stream_method(requests.correct, send=_ask)
