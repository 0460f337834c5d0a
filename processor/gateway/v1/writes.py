"""A write sends one event, and answers with what stands once the worker has committed its answer."""

import asyncio
from typing import Any

from processor.api.answer import Refused, answer_from
from processor.api.requests import Request
from processor.api.standing import Standing
from processor.engine.events import CONFIGURED, Configuration
from processor.engine.records import Decision, LevelAssigned, Record
from processor.gateway.backend import Backend
from processor.gateway.experiment import Experiment, describe
from processor.gateway.model.experiments import find
from processor.gateway.model.streams import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.bodies import request_for
from processor.gateway.v1.calls import Call
from processor.gateway.v1.streams import StreamSummary, known_stream, summary
from processor.gateway.writer import no_answer
from processor.procedures.catalogue import resolve_settings


async def write(kind: str, call: Call, fields: dict[str, Any]) -> Experiment | StreamSummary:
    backend = call.backend
    assert backend.writer
    totals = backend.model.streams.get(call.stream)
    experiment_id = None if kind == CONFIGURED else call.experiment_id
    request = request_for(kind, call.stream, experiment_id, fields=fields, totals=totals)
    if backend.options.only_configured_streams and totals is None and kind != CONFIGURED:
        await backend.catch_up_now()  # Another gateway may have configured it a moment ago.
        known_stream(call, call.stream)
    try:
        with backend.writes.taken():
            async with asyncio.timeout(backend.options.timeout):
                answer = await backend.writer.ask(request)
                answer_from(answer)
                if kind == CONFIGURED:
                    return summary(await backend.until(lambda: _configured(backend, request, answer)))
                standing = await backend.until(lambda: _as_answered(backend, answer))
                return describe(standing, with_offsets=call.sees_all)
    except Refused as refusal:
        raise Problem(refusal.notice.code, refusal.notice.message) from None
    except TimeoutError:
        silent = "no worker answered" if backend.pulse.kafka_answers else "Kafka did not answer"
        raise no_answer(f"{silent} within {backend.options.timeout:g} s") from None


def _as_answered(backend: Backend, answer: Record) -> Standing | None:
    """The experiment, once the model shows all that the answer implies. The three topics come in any order."""
    standing = find(backend.model.database.quick, answer.stream or "", answer.experiment_id or "")
    if standing is None:
        return None
    is_decided = isinstance(answer, Decision) or (not isinstance(answer, LevelAssigned) and answer.outcome is not None)
    lacks_level = answer.index is not None and standing.level is None and backend.follower.is_whole
    is_being_released = answer.index is not None and standing.held
    return None if lacks_level or is_being_released or (is_decided and not standing.decision) else standing


def _configured(backend: Backend, request: Request, answer: Record) -> StreamTotals | None:
    name = request.event.stream or ""
    totals = backend.model.streams.get(name)
    if backend.follower.reads_changelog:
        return totals if backend.model.progress.processed.get(answer.partition, 0) > answer.offset else None
    if totals is None:  # The notice quoted too little of a long configuration.
        given = request.event.body
        assert isinstance(given, Configuration)
        totals = StreamTotals.new(name)
        totals.configure(resolve_settings(given.procedure, given.alpha, given.params))
    return totals
