"""Which of a table's metrics are goals and guardrails, and in which direction."""

import shlex
from collections.abc import Collection
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.header_names import plain
from processor.history.read_options import EVERY_METRIC, ReadOptions

UNNAMED_METRIC: Final = "result"
_METRICS_NAMED: Final = 8


class Aim(NamedTuple):
    metric: str  # Its name in the plan.
    direction: str
    is_goal: bool


def _named(metrics: Collection[str]) -> str:
    shown = ", ".join(quoted(metric or UNNAMED_METRIC) for metric in list(metrics)[:_METRICS_NAMED])
    return shown + (", …" if len(metrics) > _METRICS_NAMED else "")


def aims_for(metrics: Collection[str], options: ReadOptions) -> dict[str, Aim]:
    """By the table's own names for its metrics, of which one can be empty. A metric with no aim is left out."""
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
    others = [metric for metric in metrics if metric not in aims]
    direction = options.goals.get(EVERY_METRIC)
    if not options.goals:
        if not others:
            raise FdrstreamError("every metric is a guardrail; name the one to improve with --goal METRIC=increase")
        direction = "increase"
        example = shlex.quote(f"{others[0]}=decrease" if others[0] else "decrease")
        options.warn(
            f"with no --goal, every metric is a goal to increase: {_named(others)}; to say otherwise, pass flags such "
            f"as --goal {example} and --guardrail METRIC=decrease"
        )
    if direction:
        aims |= {metric: Aim(metric or UNNAMED_METRIC, direction, is_goal=True) for metric in others}
    elif others:
        options.note(f"These metrics are left out: {_named(others)}.")
    for kind, is_goal in (("Goals", True), ("Guardrails", False)):
        if named := {
            f"{quoted(aim.metric)} to {aim.direction}": None for aim in aims.values() if aim.is_goal == is_goal
        }:
            options.note(f"{kind}: {', '.join(list(named)[:50])}.")
    return aims
