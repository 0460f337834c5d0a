"""What a pass has to send, in an order that depends on the platform's dates alone."""

from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple

from processor.connectors.journal import Journal
from processor.connectors.platform import Listed


class Step(NamedTuple):
    """At one time starts come first, so that a phase's level owes nothing to the last phase, whose users it shares."""

    time: float
    is_end: bool
    listed: Listed


def is_past(listed: Listed, journal: Journal) -> bool:
    """It stopped before its start was taken."""
    entry = journal.entries.get(listed.id)
    return listed.state != "running" and not (entry and entry.design)


def _steps_of(listed: Listed, journal: Journal) -> Iterator[Step]:
    entry = journal.entries.get(listed.id)
    started = inf if listed.started is None else listed.started
    if not (entry and entry.design):
        yield Step(started, is_end=False, listed=listed)
    if listed.state != "running" and not (entry and entry.has_ended):
        yield Step(inf if listed.ended is None else max(listed.ended, started), is_end=True, listed=listed)


def agenda(experiments: Iterable[Listed], journal: Journal, backfill: bool) -> list[Step]:
    """After a crash, or in another copy, what is left comes in the same order."""
    taken = (listed for listed in experiments if backfill or not is_past(listed, journal))
    steps = (step for listed in taken for step in _steps_of(listed, journal))
    return sorted(steps, key=lambda step: (step.time, step.is_end, step.listed.id))
