"""How each test that `publish` sent now stands: its verdict, or the advice of its latest look."""

from collections.abc import Iterable
from typing import Final

from processor.engine.events import CorrectionRequest, Event, Look
from processor.engine.planned_looks import ENDED_BY_WIN
from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress, Record
from processor.inference.advice import REVIEW
from processor.outcomes.corrected import verdict_in

COLUMNS: Final = ("stream", "experiment_id", "status", "winner", "variants", "progress", "p_value", "level")
TEXT_COLUMNS: Final = 5

Name = tuple[str, str]  # A stream and an experiment.


class Standings:
    def __init__(self) -> None:
        self._answers: dict[Name, LevelAssigned | Decision | Notice | None] = {}
        self._with_looks: set[Name] = set()
        self._corrected: set[Name] = set()
        self._looks: dict[Name, Progress] = {}
        self._refusals: dict[Name, int] = {}  # The input offset of the latest.

    def add(self, event: Event) -> None:
        if event.stream and event.experiment_id:
            self._answers[event.stream, event.experiment_id] = None
            if isinstance(event.body, Look):
                self._with_looks.add((event.stream, event.experiment_id))
            elif isinstance(event.body, CorrectionRequest):
                self._corrected.add((event.stream, event.experiment_id))

    def take(self, records: Iterable[Record]) -> None:
        """In any order. A repeat's notice has the answer that stands, so a second try shows the same."""
        for record in records:
            name = (record.stream or "", record.experiment_id or "")
            if name not in self._answers:
                continue
            if isinstance(record, Progress):
                self._looks[name] = record
                continue
            if isinstance(record, Correction):  # It is the latest update, and these are taken last.
                self._answers[name] = verdict_in(record) if record.outcome else self._answers[name]
                continue
            if isinstance(record, Notice) and record.is_refusal:
                self._refusals[name] = max(record.offset, self._refusals.get(name, 0))
            elif (
                isinstance(record, Notice)
                and record.code == "duplicate"
                and record.offset > self._refusals.get(name, -1)
            ):
                self._refusals.pop(name, None)
            if record.index and not _outcome_of(self._answers[name]):
                self._answers[name] = record

    @property
    def await_updates(self) -> set[Name]:
        """Those whose answer may not say all: there may be advice, a review or a correction."""
        running = {name for name in self._with_looks if self._answers[name] and not _outcome_of(self._answers[name])}
        won_early = {name for name, each in self._answers.items() if _is_an_early_win(each)}
        return running | won_early | self._corrected

    def rows(self) -> list[tuple[object, ...]]:
        return [(*name, *self._cells_of(name)) for name in self._answers]

    def _cells_of(self, name: Name) -> tuple[object, ...]:
        answer = self._answers[name]
        look = self._looks.get(name)
        if isinstance(answer, Decision | Notice) and answer.outcome:
            status = REVIEW if look and look.advice == REVIEW else answer.outcome
            return status, answer.winner, None, None, answer.p_value, answer.level
        level = answer.level if answer else None
        # The advice of an earlier look must not pass for that of one which was refused.
        if self._refusals.get(name, -1) > (look.offset if look else -1):
            return "refused", None, None, None, None, level
        if look is None:
            return "running" if answer else "no answer", None, None, None, None, level
        states = ", ".join(f"{variant}: {state}" for variant, state in look.variants.items())
        return look.advice, None, states, f"{look.progress:.0%}", look.p_value, level


def _is_an_early_win(answer: LevelAssigned | Decision | Notice | None) -> bool:
    return isinstance(answer, Decision | Notice) and answer.ended_by == ENDED_BY_WIN


def _outcome_of(answer: LevelAssigned | Decision | Notice | None) -> str | None:
    return answer.outcome if isinstance(answer, Decision | Notice) else None
