"""A write sends one event, and answers with the present state once the worker has committed its answer."""

import asyncio
from typing import Any

from processor.api.answer import Refused, answer_from
from processor.api.requests import Request
from processor.common.text import quoted
from processor.engine.corrections import WOULD_WIN
from processor.engine.events import CONFIGURED, CORRECTED, Configuration
from processor.engine.planned_looks import ENDED_BY_WIN
from processor.engine.records import AnswerRecord, Decision, LevelAssigned, Notice
from processor.gateway.backend import Backend, not_done
from processor.gateway.event_writer import no_answer
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.bodies import request_for
from processor.gateway.v1.calls import Call
from processor.gateway.v1.experiment_view import Experiment, describe
from processor.gateway.v1.streams import StreamSummary, known_stream, summary
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.catalogue import resolve_settings


async def write(kind: str, call: Call, fields: dict[str, Any]) -> Experiment | StreamSummary:
    backend = call.backend
    assert backend.writer
    totals = backend.model.streams.get(call.stream)
    request = request_for(kind, call, fields=fields, totals=totals)
    if totals is None or kind == CONFIGURED:
        await _check_may_open(call, kind)
    if kind == CORRECTED:
        backend.check_has_updates()
    if backend.storage_trouble:
        raise not_done(backend.storage_trouble)
    try:
        with backend.writes.taken():
            async with asyncio.timeout(backend.options.timeout):
                reply = await backend.writer.ask(request)
                answer = reply.answer
                answer_from(answer)
                if kind == CORRECTED or (reply.is_repeat and _may_have_advice(request, answer)):
                    await _catch_up_with_updates(backend)
                if kind == CONFIGURED:
                    return summary(await backend.until(lambda: _configured(backend, request, answer)))
                state = await backend.until(lambda: _as_answered(backend, answer))
                return describe(state, with_offsets=call.sees_all)
    except Refused as refusal:
        if refusal.notice.message == WOULD_WIN:
            raise Problem("forbidden", "a correction that makes a win needs the admin right") from None
        raise Problem(refusal.notice.code, refusal.notice.message) from None
    except TimeoutError:
        silent = "no worker answered" if backend.lag.kafka_answers else "Kafka did not answer"
        raise no_answer(backend.storage_trouble or f"{silent} within {backend.options.timeout:g} s") from None


async def _check_may_open(call: Call, kind: str) -> None:
    """Any event opens a stream that does not exist, since a held result already fixes its rule."""
    options = call.backend.options
    lacks_the_right = options.require_admin and not call.rights.admin.sees(call.stream)
    if kind == CONFIGURED and lacks_the_right:
        raise Problem("forbidden", f"only those with the admin right may configure {quoted(call.stream)}")
    if kind == CONFIGURED or not (lacks_the_right or options.only_configured_streams):
        return
    await call.backend.catch_up_now()  # Another gateway may have configured it a moment ago.
    if lacks_the_right and call.stream not in call.backend.model.streams:
        missing = f"there is no stream {quoted(call.stream)}"
        raise Problem("forbidden", f"{missing}, and only those with the admin right may open one")
    known_stream(call, call.stream)


def _may_have_advice(request: Request, answer: AnswerRecord) -> bool:
    return request.is_planned_look or (isinstance(answer, Notice) and answer.ended_by == ENDED_BY_WIN)


async def _catch_up_with_updates(backend: Backend) -> None:
    """A correction, a review or the advice of a repeated look is in another topic than the answer."""
    try:
        await backend.catch_up_now()
    except Problem:  # It would say that nothing was done.
        raise no_answer("the gateway could not read what the event caused") from None


def _as_answered(backend: Backend, answer: AnswerRecord) -> ExperimentState | None:
    """The experiment, once the model shows all that the answer implies. The topics come in any order."""
    try:
        state = backend.find(answer.stream or "", answer.experiment_id or "")
    except Problem:  # The event was sent, so wait for the model to be filled again.
        return None
    if state is None or not _has_read_state_after(backend, answer):
        return None
    is_decided = isinstance(answer, Decision) or (not isinstance(answer, LevelAssigned) and answer.outcome is not None)
    lacks_level = answer.index is not None and state.level is None and backend.follower.is_whole
    is_being_released = answer.index is not None and state.held and not state.decision
    return None if lacks_level or is_being_released or (is_decided and not state.decision) else state


def _has_read_state_after(backend: Backend, answer: AnswerRecord) -> bool:
    """Plans and settings come from the changelog, where it may be read."""
    processed = backend.model.progress.processed.get(answer.partition, 0)
    return processed > answer.offset or not backend.follower.reads_changelog


def _configured(backend: Backend, request: Request, answer: AnswerRecord) -> StreamTotals | None:
    name = request.event.stream or ""
    totals = backend.model.streams.get(name)
    if backend.follower.reads_changelog:
        return totals if _has_read_state_after(backend, answer) else None
    if totals is None:  # The notice quoted too little of a long configuration.
        given = request.event.body
        assert isinstance(given, Configuration)
        totals = StreamTotals.new(name)
        totals.configure(resolve_settings(given.procedure, given.alpha, given.params))
    return totals
