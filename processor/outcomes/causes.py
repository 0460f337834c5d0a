"""Why a notice or a decision came about, as values.

A record has its cause only in prose, which old logs fix for ever. These two functions are the only readers of it.
"""

import re
from typing import Final, Literal, NamedTuple

from processor.engine.looks import COUNT_FELL, COUNTS_STOOD_STILL, NO_USABLE_LOOK
from processor.engine.planned import HELD_BACK
from processor.engine.records import Decision, Notice
from processor.engine.retests import NOT_RUN
from processor.inference.plan import TOO_MANY_COMPARISONS
from processor.inference.traffic import MISMATCH, RAMP
from processor.procedures.rule import ABANDONED

CauseKind = Literal[
    "sample-ratio-mismatch",
    "ramp-up",
    "count-fell",
    "counts-stood-still",
    "retest-not-run",
    "too-many-comparisons",
    "other",
]

_KINDS_BY_BEGINNING: Final[dict[str, CauseKind]] = {
    MISMATCH: "sample-ratio-mismatch",
    RAMP: "ramp-up",
    COUNT_FELL: "count-fell",
    COUNTS_STOOD_STILL: "counts-stood-still",
    NOT_RUN: "retest-not-run",
    TOO_MANY_COMPARISONS: "too-many-comparisons",
}
_FIELD: Final = re.compile(r"results\[(?P<row>\d+)\]\.?|(?P<field>[^\s\[:]*)")
_REMARK: Final = "the rule"  # How each of a rule's remarks begins.


class NoticeCause(NamedTuple):
    """A refusal begins with the `field` that it is about, if there is one. `row` is a place in `results`.

    `problem` is the message without that place, and without the remedy for a wrong split or a look that is out of step.
    """

    kind: CauseKind
    field: str
    row: int | None
    problem: str

    @property
    def is_wrong_split(self) -> bool:
        return self.kind in ("sample-ratio-mismatch", "ramp-up")

    @property
    def is_out_of_step(self) -> bool:
        return self.kind in ("count-fell", "counts-stood-still")


class DecisionCause(NamedTuple):
    """`held_back` is the variant that would have won without its harm. `remark` is the rule's, about its own state."""

    abandoned_for: str | None = None
    held_back: str | None = None
    no_usable_look: str | None = None
    remark: str | None = None


def notice_cause(message: str) -> NoticeCause:
    kind: CauseKind = next(
        (kind for beginning, kind in _KINDS_BY_BEGINNING.items() if message.startswith(beginning)), "other"
    )
    about = _FIELD.match(message)
    assert about
    if about["row"]:
        return NoticeCause(kind, field="results", row=int(about["row"]), problem=message[about.end() :].strip())
    cause = NoticeCause(kind, field=about["field"], row=None, problem=message)
    return cause._replace(problem=message.rpartition(";")[0]) if cause.is_wrong_split or cause.is_out_of_step else cause


def refuses_the_split(notice: Notice) -> bool:
    return notice.code == "invalid" and notice.index is not None and notice_cause(notice.message).is_wrong_split


def refuses_a_look_out_of_step(notice: Notice) -> bool:
    return notice.code == "conflict" and notice_cause(notice.message).is_out_of_step


def is_mended_by_a_later_look(notice: Notice) -> bool:
    return refuses_the_split(notice) or refuses_a_look_out_of_step(notice)


def decision_cause(decision: Decision) -> DecisionCause:
    reason = decision.reason
    if not reason:
        return DecisionCause()
    if decision.outcome == ABANDONED:  # The user's own words, which may look like anything.
        return DecisionCause(abandoned_for=reason)
    if reason.startswith(NO_USABLE_LOOK):
        return DecisionCause(no_usable_look=reason)
    harmful = {each.variant for each in decision.comparisons or () if each.harmful}
    held_back = max((name for name in harmful if reason.startswith(f"{name} {HELD_BACK} ")), key=len, default=None)
    if held_back is None:
        return DecisionCause(remark=reason)
    _, has_remark, remark = reason.rpartition(f"; {_REMARK}")
    return DecisionCause(held_back=held_back, remark=_REMARK + remark if has_remark else None)
