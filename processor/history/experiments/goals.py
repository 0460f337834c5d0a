"""Which of a table's metrics are goals and guardrails, and in which direction."""

import shlex
from collections.abc import Collection, Iterable
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.spelling import plain
from processor.history.read_options import EVERY_METRIC, ReadOptions, some_of

UNNAMED_METRIC: Final = "result"


class Aim(NamedTuple):
    metric: str  # Its name in the plan.
    direction: str
    is_goal: bool
    is_named: bool = True  # By a flag.


def _named(metrics: Iterable[str]) -> str:
    return some_of(quoted(metric or UNNAMED_METRIC) for metric in metrics)


class Aims:
    """`metrics` are the table's own names, of which one can be empty. A metric with no aim is left out."""

    def __init__(self, metrics: Collection[str], options: ReadOptions) -> None:
        self._by_table_name = _named_by_flags(metrics, options)
        others = [metric for metric in metrics if metric not in self._by_table_name]
        direction = options.goals.get(EVERY_METRIC)
        if not options.goals:
            _warn_of_no_goal(others, options)
            direction = "increase"
        for metric in others if direction else ():
            self._by_table_name[metric] = Aim(metric or UNNAMED_METRIC, str(direction), is_goal=True, is_named=False)
        self._left_out = [] if direction else others
        self.by_name = {aim.metric: aim for aim in self._by_table_name.values()}
        self.guardrails = {name: aim.direction for name, aim in sorted(self.by_name.items()) if not aim.is_goal}

    def of(self, metrics: list[str]) -> list[Aim | None]:
        return list(map(self._by_table_name.get, metrics))

    def describe(self) -> str:
        parts = []
        for kind, is_goal in (("goals", True), ("guardrails", False)):
            aims = [aim for aim in self.by_name.values() if aim.is_goal == is_goal]
            if aims:
                parts.append(f"{kind}: {some_of(f'{quoted(aim.metric)} to {aim.direction}' for aim in aims)}")
        if self._left_out:
            parts.append(f"left out: {_named(self._left_out)}")
        return "; ".join(parts)


def _named_by_flags(metrics: Collection[str], options: ReadOptions) -> dict[str, Aim]:
    given = [Aim(metric, direction, is_goal=True) for metric, direction in options.goals.items() if metric]
    given += [Aim(metric, direction, is_goal=False) for metric, direction in options.guardrails.items()]
    aims: dict[str, Aim] = {}
    for aim in given:
        matching = [each for each in metrics if each == aim.metric] or [
            each for each in metrics if plain(each) == plain(aim.metric)
        ]
        if not matching and "" in metrics and "" not in aims and (aim.is_goal or len(metrics) > 1):
            matching = [""]  # The table does not say what its numbers measure, so the flag does.
        flag = "--goal" if aim.is_goal else "--guardrail"
        if not matching:
            raise FdrstreamError(f"{flag} names {quoted(aim.metric)}, and the file's metrics are {_named(metrics)}")
        if not aims.keys().isdisjoint(matching):
            raise FdrstreamError(
                f"the metric {quoted(aim.metric)} is named twice; keep one --goal or --guardrail for it"
            )
        aims |= dict.fromkeys(matching, aim)
    return aims


def _warn_of_no_goal(others: list[str], options: ReadOptions) -> None:
    if not others:
        raise FdrstreamError("every metric is a guardrail; name the one to improve with --goal METRIC=increase")
    example = shlex.quote(f"{others[0]}=decrease" if others[0] else "decrease")
    options.warn(
        f"with no --goal, every metric is a goal to increase: {_named(others)}; to say otherwise, pass flags such "
        f"as --goal {example} and --guardrail METRIC=decrease"
    )
