"""Why a notice or a decision came about, as values.

A record has its cause only in prose, which old logs fix for ever. These functions are the only readers of it.
"""

import re
from collections.abc import Iterable
from typing import Final, Literal, NamedTuple

from processor.engine.admission import OTHER_KIND
from processor.engine.events import Stall
from processor.engine.looks import COUNT_FELL, COUNTS_STOOD_STILL, NO_USABLE_LOOK
from processor.engine.planned import HELD_BACK, NOT_SHOWN_SAFE
from processor.engine.records import BEFORE_A_REMEDY, Decision, Notice
from processor.engine.retests import NOT_RUN
from processor.inference.analysis import Comparison
from processor.inference.margins import margins_not_shown
from processor.inference.plan import TOO_MANY_COMPARISONS
from processor.inference.tabulation import NEEDS_A_NEW_MARGIN
from processor.inference.traffic import MISMATCH, RAMP
from processor.procedures.rule import ABANDONED

CauseKind = Literal[
    "sample-ratio-mismatch",
    "ramp-up",
    "count-fell",
    "counts-stood-still",
    "retest-not-run",
    "too-many-comparisons",
    "other-kind-of-test",
    "impossible-margin",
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
_KINDS_BY_ENDING: Final[dict[str, CauseKind]] = {
    OTHER_KIND: "other-kind-of-test",
    NEEDS_A_NEW_MARGIN: "impossible-margin",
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
    """`held_back` is the variant that would have won without its harm.

    `not_shown_safe` is one that helped, and left a margin in doubt. `remark` is the rule's, about its own state.
    """

    abandoned_for: str | None = None
    held_back: str | None = None
    not_shown_safe: str | None = None
    no_usable_look: str | None = None
    remark: str | None = None


def notice_cause(message: str) -> NoticeCause:
    kind: CauseKind = next(
        (kind for beginning, kind in _KINDS_BY_BEGINNING.items() if message.startswith(beginning)), "other"
    )
    kind = next((kind for ending, kind in _KINDS_BY_ENDING.items() if message.endswith(ending)), kind)
    about = _FIELD.match(message)
    assert about
    if about["row"]:
        return NoticeCause(kind, field="results", row=int(about["row"]), problem=message[about.end() :].strip())
    cause = NoticeCause(kind, field=about["field"], row=None, problem=message)
    return cause._replace(problem=message.rpartition(";")[0]) if cause.is_wrong_split or cause.is_out_of_step else cause


def stall_in(message: str) -> Stall:
    cause, _, remedy = message.rpartition(BEFORE_A_REMEDY)
    return Stall(cause, remedy) if cause else Stall(message)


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
    comparisons = decision.comparisons or ()
    _, has_remark, remark = reason.rpartition(f"; {_REMARK}")
    cause = DecisionCause(remark=_REMARK + remark if has_remark else None)
    if variant := _named_in(reason, HELD_BACK, among=(each for each in comparisons if each.harmful)):
        return cause._replace(held_back=variant)
    if variant := _named_in(reason, NOT_SHOWN_SAFE, among=(each for each in comparisons if each.margin)):
        is_clear = all(each.harmful for each in margins_not_shown(comparisons, variant))
        return cause._replace(held_back=variant) if is_clear else cause._replace(not_shown_safe=variant)
    return DecisionCause(remark=reason)


def _named_in(reason: str, finding: str, among: Iterable[Comparison]) -> str | None:
    named = (each.variant for each in among if reason.startswith(f"{each.variant} {finding} "))
    return max(named, key=len, default=None)
