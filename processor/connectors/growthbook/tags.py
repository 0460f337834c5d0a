"""The tags that mean something: those that an owner sets for the plan, and the one that the connector writes."""

import re
from collections.abc import Iterable, Mapping
from typing import Final

from processor.common.text import quoted
from processor.connectors.growthbook.metric_definitions import Metric
from processor.connectors.platform import Undecided

_WRITTEN: Final = re.compile(r"fdr:((past-)?(discovery|no-discovery|abandoned|abstained)|continue|stop-\w+|review)")
_FOR_THE_PLAN: Final = re.compile(r"\s*fdr-(max|margin)\b", re.IGNORECASE)
_MAX_COUNT: Final = re.compile(r"\s*fdr-max:\s*([1-9][0-9]{0,11})\s*", re.IGNORECASE)
_MARGIN: Final = re.compile(r"\s*fdr-margin:\s*(.+?)\s*=\s*([0-9]*\.?[0-9]+)\s*", re.IGNORECASE)


def is_written_by_us(tag: str) -> bool:
    return bool(_WRITTEN.fullmatch(tag))


def names_a_stream(tag: str) -> bool:
    return bool(tag.strip()) and not (is_written_by_us(tag) or _FOR_THE_PLAN.match(tag))


def max_count_in(tags: Iterable[str]) -> int | None:
    return next((int(found[1]) for tag in tags if (found := _MAX_COUNT.fullmatch(tag))), None)


def check_plan_tags(tags: list[str]) -> None:
    """A slip must not pass for no tag, since the plan cannot be changed later."""
    for tag in filter(_FOR_THE_PLAN.match, tags):
        if not (_MAX_COUNT.fullmatch(tag) or _MARGIN.fullmatch(tag)):
            forms = "write it as fdr-max:30000 or fdr-margin:METRIC=0.005, with plain numbers"
            raise Undecided(f"its tag {quoted(tag)} cannot be read", forms)
    if len({max_count_in([tag]) for tag in tags} - {None}) > 1:
        raise Undecided("it has more than one tag fdr-max", "remove all but one")


def margins_in(tags: Iterable[str], guardrails: Mapping[str, Metric]) -> dict[str, float]:
    margins: dict[str, float] = {}
    for found in filter(None, map(_MARGIN.fullmatch, tags)):
        named = [
            each.id for each in guardrails.values() if found[1].casefold() in (each.id.casefold(), each.name.casefold())
        ]
        if len(named) != 1:
            remedy = "give the name or the id of one guardrail that is no goal"
            raise Undecided(
                f"its tag {quoted(found[0])} names {'several' if named else 'none'} of its guardrails", remedy
            )
        margin = float(found[2])
        if margins.setdefault(named[0], margin) != margin:
            raise Undecided(f"it has more than one margin for {quoted(found[1])}", "remove all but one of those tags")
        if not margin or (guardrails[named[0]].kind != "mean" and margin >= 1):
            remedy = "give it in the metric's own units, in which one percentage point of a rate is 0.01"
            raise Undecided(f"its tag {quoted(found[0])} has a margin that cannot be meant", remedy)
    return margins
