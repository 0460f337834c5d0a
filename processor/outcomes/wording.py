"""An experiment in words: can I ship, why not, and what next? Every message to a person asks here."""

from typing import Final

from processor.engine.planned_looks import ENDED_BY_MAX_COUNT, ENDED_BY_WIN
from processor.engine.records import Correction, Decision, Progress
from processor.inference.advice import REVIEW
from processor.inference.analysis import Comparison
from processor.outcomes.causes import decision_cause, stall_in
from processor.outcomes.corrected import verdict_in
from processor.outcomes.correction_wording import explain_review, with_corrections
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.explanation import AFRESH, Explanation, sentence
from processor.outcomes.figures import figure, side_by_side, signed_range
from processor.outcomes.margin_wording import is_outside, margins_named, users_for_a_new_test
from processor.outcomes.names import Names
from processor.outcomes.readings import (
    Kind,
    best_comparison,
    final_p_value,
    in_doubt,
    kind_of,
)
from processor.outcomes.remedies import remedy_for_stall
from processor.outcomes.running_wording import dated, explain_look, explain_running, percent_reached
from processor.outcomes.usual_test import USUAL_LEVEL, is_near_miss, usual_interval, usual_p_value
from processor.outcomes.verdict_details import VerdictDetails
from processor.procedures.rule import DISCOVERY

BADGES: Final[dict[Kind, str]] = {
    "win": "Win",
    "safe": "Safe to ship",
    "discovery": "Discovery",
    "held-back": "Held back",
    "not-shown-safe": "Not shown safe",
    "worse": "Worse",
    "no-evidence": "No evidence",
    "running": "Running",
    "waiting": "Waiting",
    "abandoned": "Abandoned",
    "untested": "Not tested",
    "not-started": "Not started",
}
_PAST: Final = "It is a past experiment, so do not act on it."
_FIX: Final = f"Keep the control. If you fix the harm, test the fixed variant {AFRESH}."


def _near_miss(decision: Decision) -> str:
    """The decision's p-value pays for every way to win, so it can be above 5%."""
    is_above = (decision.p_value or 0.0) > USUAL_LEVEL
    alone = f"Tested alone, its p-value is {figure(usual_p_value(decision))}. That" if is_above else "It"
    why = "among many tests, changes that do nothing reach 5% too"
    return f"{alone} is significant at 5%, but missed its fdrstream level: {why}."


def explain(state: ExperimentState) -> Explanation:
    explanation = _Wording(state).explanation()
    if state.stall and not state.decision:
        warning = sentence(f"It is left undecided: {stall_in(state.stall).cause}")
        explanation = explanation._replace(harms=[warning, *explanation.harms], next_step=remedy_for_stall(state.stall))
    if state.corrections:
        explanation = with_corrections(explanation, [each.record for each in state.corrections])
    if state.review:
        review = explain_review(state.review.latest)
        details = [*review.details, f"It said: {explanation.headline}", *explanation.details]
        explanation = review._replace(harms=explanation.harms, details=details)
    if state.latest and state.latest.backfill:
        return explanation._replace(details=[_PAST, *explanation.details], next_step=None)
    return explanation


def explain_decision(decision: Decision) -> Explanation:
    """For a reader that has nothing else."""
    return explain(ExperimentState(stream=decision.stream, experiment_id=decision.experiment_id, decision=decision))


def explain_record(record: Decision | Progress | Correction) -> Explanation:
    if isinstance(record, Decision):
        return explain_decision(record)
    if isinstance(record, Progress):
        return explain_review(record) if record.advice == REVIEW else explain_look(record)
    standing = explain_decision(verdict_in(record)) if record.outcome else Explanation("Still running.")
    return with_corrections(standing, [record])


def _evidence(decision: Decision) -> str:
    found = decision.outcome == DISCOVERY
    if decision.p_value is not None and decision.threshold is not None:
        shown, bar = side_by_side(decision.p_value, decision.threshold)
        return f"Its p-value is {shown}, {'and' if found else 'but'} it needed {bar} or less."
    if decision.e_value is not None and decision.level:
        shown, bar = side_by_side(decision.e_value, 1 / decision.level)
        return f"Its e-value is {shown}, {'and' if found else 'but'} it needed {bar} or more."
    return f"Its evidence was {'' if found else 'not '}strong enough to keep the stream within its target."


class _Wording:
    def __init__(self, state: ExperimentState) -> None:
        self._state = state
        self._plan = state.unpublished.plan
        self._names = Names(state.latest.labels if state.latest else {})
        self._is_past = bool(state.latest and state.latest.backfill)
        self._kind = kind_of(state)
        self._found = VerdictDetails(state, self._kind, self._names, is_past=self._is_past)

    def explanation(self) -> Explanation:
        state = self._state
        if state.decision:
            explanation = self._decided(state.decision)
            return explanation._replace(details=[*explanation.details, *self._notes(state.decision)])
        if state.level is None and state.held:
            kept = "The result is kept, and is decided when the start comes."
            check = "If it has started, check the id and the stream's name."
            return Explanation("No verdict: its result came before its start.", details=[kept], next_step=check)
        if state.level is None:
            refused = "What was sent for it was refused, and its notices say why."
            return Explanation("No verdict: it has not started.", details=[] if state.stall else [refused])
        if state.waits:
            waits_for = "The verdict depends on other tests: its batch, its deadline or later discoveries."
            return Explanation("No verdict yet, though its result is in.", self._found.warnings(), details=[waits_for])
        return explain_running(state, state.level)

    def _decided(self, decision: Decision) -> Explanation:
        if decision.winner is not None:
            return self._won(decision, decision.winner)
        if self._kind == "discovery":
            unknown = "It has no plan, so this does not say whether the change is good or bad."
            check = "Check the direction of the effect before you ship."
            return Explanation(
                "A discovery: it has an effect.", details=[self._evidence(decision), unknown], next_step=check
            )
        if self._kind in ("held-back", "worse"):
            return self._harmful(decision)
        if self._kind == "not-shown-safe" and (variant := in_doubt(decision)):
            return self._not_shown_safe(decision, variant)
        if self._kind == "no-evidence":
            return self._no_evidence(decision)
        again = f"To test it again, start it {AFRESH}."
        if self._kind == "untested":
            why = "The stream's rule was saving up or still learning. That says nothing about the effect."
            return Explanation("Not tested.", self._found.warnings(), details=[why], next_step=again)
        details = ["What it drew from the stream's budget stays spent."]
        if reason := decision_cause(decision).abandoned_for:
            details.insert(0, sentence(f"The reason given: {reason}"))
        if self._state.comparisons or self._state.unpublished.effect_at_look is not None:
            details.append("Its last interim look is kept, and decides nothing.")
        return Explanation("Abandoned without a result.", details=details, next_step=again)

    def _headline(self, verdict: str, finding: str) -> str:
        return f"In this past test, {finding}." if self._is_past else f"{verdict}: {finding}."

    def _won(self, decision: Decision, winner: str) -> Explanation:
        found = self._found
        name = self._names.variant(winner)
        within = [each for each in self._state.comparisons if each.variant == winner and each.margin]
        details = [self._evidence(decision)]
        if decision.do_no_harm:
            stays = "stayed" if self._is_past else "stays"
            headline = self._headline("Safe to ship", f"{name} {stays} within {margins_named(within, self._names)}")
            details += [found.differences(within), "The test does not say whether it helps."]
        else:
            headline = f"In this past test, {name} won." if self._is_past else f"Ship {name}."
            details += [f"It stays within {margins_named(within, self._names)}."] if within else []
        if runners_up := found.runners_up(winner):
            also = "Also safe" if decision.do_no_harm else "Also better than the control"
            details.append(f"{also}, on weaker evidence: {found.named(runners_up)}.")
        return Explanation(headline, found.warnings(), details=details)

    def _not_shown_safe(self, decision: Decision, variant: str) -> Explanation:
        found = self._found
        name = self._names.variant(variant)
        doubts = found.doubts(variant)
        repeat = f"Keep the control. To find out, run a larger test of {name} {AFRESH}."
        return Explanation(
            self._headline("Do not ship", f"{name} {found.left_a_doubt(variant, has_helped=not decision.do_no_harm)}"),
            harms=found.warnings(but_for=variant),
            details=[found.differences(doubts), self._evidence(decision), users_for_a_new_test(decision, doubts)],
            next_step=_FIX if is_outside(doubts) else repeat,
        )

    def _harmful(self, decision: Decision) -> Explanation:
        found = self._found
        variant = found.denied or max(found.harms, key=found.has_clear_harm)
        name = self._names.variant(variant)
        if variant in found.variants_that_read("held back"):
            finding = f"{name} {found.is_or_was} held back because it {found.is_worse(variant)}"
            details = [f"It would have {found.won} otherwise."]
        else:
            finding = f"{name} {found.is_worse(variant)}"
            details = [found.differences(found.harms[variant])]
        if not found.has_clear_harm(variant):
            details.append("That harm could still be chance.")
        next_step = _FIX
        best = best_comparison(decision)
        others = [each for each in found.harmless if each not in found.variants_that_read("better")]
        if best and best.variant in others and is_near_miss(decision):
            claim = f"{self._names.variant(best.variant)} {found.hope}"
            details += [f"There is not enough evidence that {claim}.", self._evidence(decision), _near_miss(decision)]
            next_step += f" To learn whether {claim}, run a larger test of it {AFRESH}."
        elif others:
            details.append(f"There is no evidence that {found.named(others, joined_by='or')} {found.hope}.")
        headline = self._headline("Do not ship", finding)
        return Explanation(headline, found.warnings(but_for=variant), details=details, next_step=next_step)

    def _evidence(self, decision: Decision) -> str:
        final = final_p_value(decision, self._plan)
        if final is None or decision.p_value is None or decision.threshold is None:
            return _evidence(decision)
        best = self._state.looks and self._state.looks.best
        when = dated(best) if best and best.p_value == decision.p_value else "at an earlier look"
        shown, bar = side_by_side(decision.p_value, decision.threshold)
        return f"Its p-value at the end is {figure(final)}. Its best was {shown}, {when}, but it needed {bar} or less."

    def _no_evidence(self, decision: Decision) -> Explanation:
        if decision.comparisons == [] or decision_cause(decision).no_usable_look:
            return Explanation("No evidence: it had no usable results.", next_step=f"To test it, start it {AFRESH}.")
        best = best_comparison(decision)
        subject = f"that {self._names.variant(best.variant)} {self._found.hope}" if best else "of an effect"
        evidence = [self._evidence(decision)]
        if best and self._found.doubts(best.variant):
            evidence.append(f"It {self._found.left_a_doubt(best.variant, has_helped=False)}.")
        if is_near_miss(decision):
            condition = "To find out" if best else "If the effect is in the good direction"
            repeat = f"{condition}, run a larger test {AFRESH}."
            return Explanation(
                f"Not enough evidence {subject}.", details=[*evidence, _near_miss(decision)], next_step=repeat
            )
        ruled_out = self._ruled_out(decision, best)
        worth_it = "an effect within that interval" if ruled_out else "an effect that it was too small to find"
        return Explanation(
            f"No evidence {subject}.",
            details=[*evidence, *(ruled_out or ["That does not show that it does nothing."])],
            next_step=f"Keep the control. Test it again only if {worth_it} would matter, and then {AFRESH}.",
        )

    def _ruled_out(self, decision: Decision, best: Comparison | None) -> list[str]:
        if decision.effect is None or not decision.standard_error:
            return []
        low, high = usual_interval(decision.effect, decision.standard_error)
        what = f"its effect on {self._names.metric(best.metric)}" if best else "its effect"
        sentences = [
            f"The 95% interval for {what} is {signed_range(low, high)}, so an effect outside that is unlikely."
        ]
        if best and (base := self._found.control_mean(best)):
            sentences.append(
                f"As a lift over the control, that is {signed_range(100 * low / base, 100 * high / base, '%')}."
            )
        return sentences

    def _notes(self, decision: Decision) -> list[str]:
        notes = []
        if decision.ended_by == ENDED_BY_MAX_COUNT:
            notes.append("It ran to its full size.")
        elif decision.ended_by == ENDED_BY_WIN and (looks := self._state.looks) and looks.latest.outcome:
            reached = percent_reached(looks.latest.progress)
            won = "passed" if decision.do_no_harm else "won"
            notes.append(f"It {won} at look {looks.latest.look:,}, with {reached} of its planned size.")
        if self._plan and decision.comparisons is not None:
            with_rows = {each.variant for each in decision.comparisons}
            looks = self._state.looks
            seen = {each.variant for each in (*looks.dropped, *looks.latest.comparisons)} if looks else set()
            missing = [variant for variant in self._plan.variants if variant not in with_rows]
            if dropped := [variant for variant in missing if variant in seen]:
                notes.append(f"It had dropped {self._found.named(dropped)} by then.")
            if unsent := [variant for variant in missing if variant not in seen]:
                notes.append(f"No results were sent for {self._found.named(unsent)}, which could therefore not win.")
        if decision.floor is not None and self._kind != "abandoned":
            notes.append(f"Its level was topped up from a floor of {figure(decision.floor)}.")
        cause = decision_cause(decision)
        return notes + [f"Note: {note}." for note in (cause.no_usable_look, cause.remark) if note]
