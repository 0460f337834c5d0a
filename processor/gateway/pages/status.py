"""How far a page can be trusted at this moment."""

from typing import Final, Literal, NamedTuple

from processor.common.text import counted
from processor.gateway.backend import Backend
from processor.gateway.stream_patterns import StreamPatterns
from processor.outcomes.figures import span

_SECONDS_THAT_PASS: Final = 3  # The ends are asked for once a second.


class Sign(NamedTuple):
    state: Literal["well", "trouble", "unknown"]
    text: str


def signs_of(backend: Backend, scope: StreamPatterns) -> list[Sign]:
    if not backend.lag.kafka_answers:
        unknown = Sign("unknown", "This page may be out of date, and the workers cannot be seen")
        return [Sign("trouble", "Kafka does not answer"), unknown]
    signs = [Sign("well", "Kafka answers"), _page(backend), _workers(backend, scope)]
    if backend.why_no_advice:
        signs.append(Sign("unknown", f"Looks, advice and corrections cannot be shown: {backend.why_no_advice}"))
    if scope.is_whole and (unreadable := backend.model.progress.unreadable):
        signs.append(Sign("trouble", f"{counted(unreadable, 'record')} could not be read"))
    return signs


def _page(backend: Backend) -> Sign:
    seconds = backend.lag.model.seconds
    if not backend.has_caught_up:
        return Sign("trouble", "Still reading the topics")
    if seconds >= _SECONDS_THAT_PASS:
        return Sign("trouble", f"This page is {span(1000 * seconds)} behind")
    if backend.trouble:
        return Sign("trouble", f"This page is out of date: {backend.trouble}")
    return Sign("well", "This page is up to date")


def _workers(backend: Backend, scope: StreamPatterns) -> Sign:
    lag = backend.lag.workers
    any_runs = backend.workers.any_runs
    if any_runs is False:
        return Sign("trouble", "No worker runs, so nothing is being decided")
    if lag is None:
        return Sign("well", "A worker runs") if any_runs else Sign("unknown", "The workers cannot be seen from here")
    if lag.seconds < _SECONDS_THAT_PASS:
        if any_runs:
            return Sign("well", "No backlog for the workers")
        return Sign("unknown", "No backlog for the workers, but it cannot be seen whether one runs")
    waiting = f", with about {counted(lag.offsets, 'event')} waiting" if scope.is_whole else ""
    return Sign("trouble", f"The workers are {span(1000 * lag.seconds)} behind{waiting}")
