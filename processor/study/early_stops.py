"""When each test with looks could have stopped, and the users that would have saved."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Final

from processor.engine.core import Engine
from processor.engine.events import Event, Look
from processor.engine.records import Decision, Progress
from processor.inference.advice import CONTINUE, STOP_FUTILE, STOP_HARM
from processor.inference.results import Result
from processor.procedures.inputs import Evidence
from processor.procedures.rule import DISCOVERY

_REASONS: Final = {DISCOVERY: "it won", STOP_HARM: "it did harm", STOP_FUTILE: "it was unlikely to win"}
_FULL_SIZE: Final = "it reached its planned size"

Name = tuple[str | None, str | None]  # A stream and an experiment.


@dataclass
class EarlyStop:
    """`look` is None for a test that nothing stopped. Users are those of all arms."""

    stream: str
    experiment_id: str
    looks: int = 0
    users: int = 0
    look: int | None = None
    time: int | None = None
    reason: str = ""
    users_by_then: int | None = None
    loses_a_win: bool = False

    @property
    def saved(self) -> int:
        return 0 if self.users_by_then is None else max(0, self.users - self.users_by_then)


def _users_in(results: Sequence[Result]) -> int:
    by_arm: dict[str, int] = {}
    for row in results:
        by_arm[row.variant] = max(by_arm.get(row.variant, 0), row.count or 0)
    return sum(by_arm.values())


def early_stops(events: Sequence[Event], wins: Collection[Name]) -> list[EarlyStop]:
    """Replays the events, and ends each test when it is advised to. `wins` are the discoveries without that."""
    engine = Engine()
    tests: dict[Name, EarlyStop] = {}
    for event in events:
        name = (event.stream, event.experiment_id)
        body = event.body
        users = _users_in(body.results or ()) if isinstance(body, Look | Evidence) else 0
        if isinstance(body, Look) and users:
            tests.setdefault(
                name, EarlyStop(stream=event.stream or "", experiment_id=event.experiment_id or "")
            ).looks += 1
        if test := tests.get(name):
            test.users = max(test.users, users)
        records = list(engine.handle(event))
        look = next((each for each in records if isinstance(each, Progress)), None)
        if test and look and (look.outcome or look.advice != CONTINUE):
            test.look = test.looks
            test.time = look.time
            test.users_by_then = users
            test.reason = _REASONS.get(look.outcome or look.advice, _FULL_SIZE)
            if not look.outcome:
                records += engine.handle(Event(stream=event.stream, experiment_id=event.experiment_id, body=Evidence()))
        for decision in (each for each in records if isinstance(each, Decision)):
            if decided := tests.get((decision.stream, decision.experiment_id)):
                decided.loses_a_win = (
                    decision.stream,
                    decision.experiment_id,
                ) in wins and decision.outcome != DISCOVERY
    return list(tests.values())
