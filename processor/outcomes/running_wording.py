"""A running experiment in words: go on, or stop and why."""

from collections.abc import Iterable
from typing import Final

from processor.common.text import counted
from processor.engine.records import LevelAssigned, Progress
from processor.inference.advice import (
    COMPLETE,
    CONTINUE,
    FUTILE,
    HARMFUL,
    REVIEW,
    STOP_FUTILE,
    STOP_HARM,
    UNCONFIRMED,
    LookComparison,
)
from processor.outcomes.causes import notice_cause
from processor.outcomes.experiment_state import DatedLook, ExperimentState
from processor.outcomes.explanation import Explanation, differences, listed
from processor.outcomes.figures import day, figure, side_by_side
from processor.outcomes.margin_wording import margins_named, users_still_needed, worse_on
from processor.outcomes.names import Names
from processor.outcomes.remedies import REMEDY_FOR_CAUSE
from processor.procedures.catalogue import CATALOGUE

_EITHER_WAY: Final = "the guarantee holds either way"
ADVICE_BADGES: Final = {
    CONTINUE: "Go on",
    STOP_FUTILE: "Stop: unlikely to win",
    STOP_HARM: "Stop: does harm",
    REVIEW: "Review",
}


def explain_running(state: ExperimentState, start: LevelAssigned) -> Explanation:
    looks = state.looks
    explanation = explain_look(looks.latest, best=looks.best) if looks else _before_any_advice(state, start)
    refusal = state.split_refusal or state.look_refusal
    if refusal is None:
        return explanation
    cause = notice_cause(refusal)
    warning = f"Results that were sent for it were not taken: {cause.problem}."
    return explanation._replace(harms=[*explanation.harms, warning], next_step=REMEDY_FOR_CAUSE[cause.kind])


def dated(look: DatedLook) -> str:
    return f"at look {look.number:,} on {day(look.time)}"


def percent_reached(progress: float) -> str:
    """Never rounded up to a size that it has not reached."""
    return f"{int(100 * progress + 1e-9):,}%"


def explain_look(look: Progress, best: DatedLook | None = None) -> Explanation:
    """The record alone gives the advice and its cause. `best` only adds to the details."""
    return _LookWording(look, best).explanation()


class _LookWording:
    def __init__(self, look: Progress, best: DatedLook | None) -> None:
        self._look = look
        self._best = best
        self._to_win = "to show that it is safe" if look.do_no_harm else "to win"
        self._names = Names(look.labels)
        self._blocked = list(dict.fromkeys(each.variant for each in look.comparisons if each.blocks_win))

    def explanation(self) -> Explanation:
        look = self._look
        if look.outcome:
            return Explanation("Its latest look has ended it, and the verdict is on its way.")
        if not look.usable:
            return Explanation("Go on: it has too few users to judge.", details=[f"So far {look.reason}."])
        if look.advice == STOP_HARM:
            return self._stop_for_harm()
        return self._stop_as_futile() if look.advice == STOP_FUTILE else self._go_on()

    def _stop_for_harm(self) -> Explanation:
        first, *others = self._in_state(HARMFUL)
        details = [self._differences(self._harms_of(first))]
        if first in self._blocked:
            details.append("It does well enough on a goal, and that harm blocks the win.")
        return Explanation(
            f"Stop: {self._names.variant(first)} {self._is_worse(first)}.",
            harms=self._warnings(others),
            details=[*details, self._how_far()],
            next_step="Give everyone the control, and finish the test.",
        )

    def _stop_as_futile(self) -> Explanation:
        futile = self._in_state(FUTILE)
        if not futile:
            return Explanation(
                "Stop: each variant that still gets results has reached its full size without a win.",
                next_step="Finish the test, or send the rows of its other variants.",
            )
        slow = "an early loss to fade" if self._look.do_no_harm else "an effect that is slow to appear"
        to_win = self._to_win if len(futile) == 1 else self._to_win.replace("it is", "they are")
        return Explanation(
            f"Stop: {self._variants(futile)} {'is' if len(futile) == 1 else 'are'} unlikely {to_win}.",
            harms=self._warnings(self._in_state(HARMFUL)),
            details=[*self._evidence(), *self._margins_of(futile[0]), self._how_far()],
            next_step=f"Keep the control, and finish the test. If you expect {slow}, you may go on: {_EITHER_WAY}.",
        )

    def _go_on(self) -> Explanation:
        headline = "Go on: there is no verdict yet."
        leader = self._leader().variant
        details = [*self._evidence(), *self._margins_of(leader)]
        next_step = "Keep sending looks."
        harmful = self._in_state(HARMFUL)
        if blocked := [name for name in self._blocked if self._look.variants[name] not in (HARMFUL, COMPLETE)]:
            headline, details = self._held_up(blocked[0])
        if unconfirmed := self._in_state(UNCONFIRMED):
            headline = (
                f"Go on: the numbers of {self._variants(unconfirmed)} jumped, and the next look must confirm them."
            )
            details = ["They moved further than the new users can explain, as when a pipeline has a bad day."]
            next_step = "Check the numbers, and send another look before you finish the test."
        if futile := self._in_state(FUTILE):
            details.append(
                f"Unlikely to {'pass' if self._look.do_no_harm else 'win'}, and safe to drop: {self._variants(futile)}."
            )
        if complete := self._in_state(COMPLETE):
            details.append(f"At full size without a win: {self._variants(complete)}.")
        if harmful or futile:
            next_step += " Leave out the rows of a variant that you drop, and keep the others' shares as they are."
        return Explanation(headline, self._warnings(harmful), [*details, self._how_far()], next_step=next_step)

    def _held_up(self, variant: str) -> tuple[str, list[str]]:
        """The headline and the details, for a variant that has reached the level on a goal."""
        name = self._names.variant(variant)
        blocks = [each for each in self._look.comparisons if each.variant == variant and each.blocks_win]
        if doubts := [each for each in blocks if each.margin]:
            helps = "" if self._look.do_no_harm else "helps, but "
            finding = f"{helps}has not yet shown that it stays within {margins_named(doubts, self._names)}"
            return f"Go on: {name} {finding}.", [self._differences(doubts), users_still_needed(self._look, doubts)]
        well = "is within its margins" if self._look.do_no_harm else "does well enough to win"
        return (
            f"Go on: {name} {well}, but is worse so far on {self._metrics(each.metric for each in blocks)}.",
            ["That may be chance. Until its last look, a variant wins only while no other metric is worse."],
        )

    def _margins_of(self, variant: str) -> list[str]:
        own = [each for each in self._look.comparisons if each.variant == variant and each.margin]
        if not (doubts := [each for each in own if not each.within_margin]):
            return []
        must = f"The variant {self._names.variant(variant)} must still show that it stays within"
        return [f"{must} {margins_named(doubts, self._names)}.", self._differences(doubts)]

    def _leader(self) -> LookComparison:
        return min((each for each in self._look.comparisons if each.is_goal), key=lambda each: each.p_value)

    def _evidence(self) -> list[str]:
        look = self._look
        if not look.level:
            return ["It cannot win: its level is 0."]
        if look.p_value is None or self._blocked:
            return []
        shown, bar = side_by_side(look.p_value, look.level)
        sentences = [f"Its p-value now is {shown}, and it needs {bar} or less."]
        sentences += self._left_out()
        if self._best and self._best.p_value < look.p_value:
            sentences.append(f"Its best so far was {figure(self._best.p_value)}, {dated(self._best)}.")
        return sentences

    def _left_out(self) -> list[str]:
        """Or a good goal beside a p-value of 1 would look like a mistake."""
        comparisons = self._look.comparisons
        leader = self._leader()
        behind = [each.metric for each in comparisons if each.variant == leader.variant and each.z < 0]
        if leader.z <= 0 or not behind or self._look.p_value != 1 or leader.p_value == 1:
            return []
        return [f"That leaves out {self._names.variant(leader.variant)} while it is behind on {self._metrics(behind)}."]

    def _how_far(self) -> str:
        look = self._look
        reached = f"At look {look.look:,} it has {percent_reached(look.progress)} of its planned size"
        if look.max_count and look.progress < 1 and look.advice == CONTINUE:
            to_go = counted(round(look.max_count * (1 - look.progress)), "user")
            return f"{reached}, with at most {to_go} to go in its smallest arm."
        return f"{reached}."

    def _warnings(self, harmful: Iterable[str]) -> list[str]:
        return [f"Turn off {self._names.variant(name)}: it {self._is_worse(name)}." for name in harmful]

    def _is_worse(self, variant: str) -> str:
        return f"is clearly {worse_on(self._harms_of(variant), self._names)}"

    def _differences(self, comparisons: Iterable[LookComparison]) -> str:
        return differences(comparisons, self._names, control_mean_of=lambda each: each.control_mean)

    def _harms_of(self, variant: str) -> list[LookComparison]:
        return [each for each in self._look.comparisons if each.variant == variant and each.harmful]

    def _in_state(self, state: str) -> list[str]:
        return [name for name, its_state in self._look.variants.items() if its_state == state]

    def _variants(self, variants: Iterable[str]) -> str:
        return listed(map(self._names.variant, variants))

    def _metrics(self, metrics: Iterable[str]) -> str:
        return listed(map(self._names.metric, metrics))


def _before_any_advice(state: ExperimentState, start: LevelAssigned) -> Explanation:
    rule = CATALOGUE.get(start.procedure)
    plan = state.unpublished.plan
    if start.level is None:
        return Explanation(f"Still running. Its level is fixed {rule.level_fixed if rule else 'later'}.")
    if not start.level:
        return Explanation("Still running, but it cannot win: its level is 0.")
    if rule and "e_value" in rule.finish_needs[0]:
        return Explanation(f"Still running. To win, it needs an e-value of {figure(1 / start.level)} or more.")
    if start.floor is not None:
        return Explanation(
            f"Still running. A p-value of {figure(start.floor)} or less is enough to win.",
            details=["That is its floor. At its finish it gets more, so a larger p-value may win too."],
            next_step="End it on the day that you planned. Waiting for a better level voids the guarantee.",
        )
    details = []
    if plan and plan.margins:
        margins = listed(
            f"{figure(margin, 6)} on {Names(start.labels).metric(name)}" for name, margin in plan.margins.items()
        )
        details.append(f"A variant must show that it is worse by less than {margins}.")
    if plan and plan.chances > 1:
        details.append(
            f"It has {plan.chances} ways to win, so one of them must reach {figure(start.level / plan.chances)}."
        )
    next_step = None
    if state.unpublished.takes_looks:
        details.append("It takes interim looks, and is decided at the first that gets there.")
    elif plan:
        next_step = "Fix its size beforehand, and do not stop it early because it looks good."
    aim = "be safe to ship" if start.do_no_harm else "win"
    headline = f"Still running. To {aim}, it needs a p-value of {figure(start.level)} or less."
    return Explanation(headline, details=details, next_step=next_step)
