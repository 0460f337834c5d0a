"""A decision as an answer to: can I ship, and why not?"""

from typing import Final, NamedTuple

from processor.engine.records import Decision
from processor.procedures.rule import ABANDONED, DISCOVERY, NO_DISCOVERY
from processor.wording.figures import figure, side_by_side
from processor.wording.names import Names

PAST: Final = "It was loaded from a history, so do not act on it."


class Verdict(NamedTuple):
    headline: str
    details: list[str]


def held_back_variant(decision: Decision) -> str | None:
    """Only the reason says which variant would have won."""
    harmful = {each.variant for each in decision.comparisons or () if each.harmful}
    named = [variant for variant in harmful if (decision.reason or "").startswith(f"{variant} would have won")]
    return max(named, key=len, default=None)


def decided(decision: Decision, is_near_miss: bool) -> Verdict:
    if decision.outcome == DISCOVERY:
        verdict = _won(decision)
    elif decision.outcome == NO_DISCOVERY:
        verdict = _not_won(decision, is_near_miss=is_near_miss)
    elif decision.outcome == ABANDONED:
        reason = [f"The reason given: {decision.reason}"] if decision.reason else []
        verdict = Verdict("Abandoned without a result.", [*reason, "What it drew from the budget stays spent."])
    else:
        why = "The stream's rule was saving up or still learning. This says nothing about the effect."
        verdict = Verdict("Not tested.", [why])
    if decision.floor is not None and decision.outcome != ABANDONED:
        verdict.details.append(f"Its level was topped up from a floor of {figure(decision.floor)}.")
    if decision.outcome != ABANDONED and (note := _untold(decision)):
        verdict.details.append(f"Note: {note}.")
    return verdict._replace(details=[PAST, *verdict.details]) if decision.backfill else verdict


def _untold(decision: Decision) -> str | None:
    """Its reason, but for a hold-back, which the verdict tells with people's names. A rule's remark follows that."""
    if held_back_variant(decision) is None:
        return decision.reason
    _, begins, remark = (decision.reason or "").rpartition("; the rule")
    return f"the rule{remark}" if begins else None


def _harm(decision: Decision, variant: str) -> str:
    names = Names(decision.labels)
    harmed = (each.metric for each in decision.comparisons or () if each.variant == variant and each.harmful)
    return f"it is worse on {', '.join(map(names.metric, harmed))}"


def _won(decision: Decision) -> Verdict:
    names = Names(decision.labels)
    if decision.winner is None:
        direction = "It has no plan, so this does not say whether the change is good. Check that before you ship."
        return Verdict("A discovery: its result stands.", [_evidence(decision), direction])
    winner = names.variant(decision.winner)
    details = [_evidence(decision)]
    if (held := held_back_variant(decision)) is not None:
        details.append(f"Do not ship {names.variant(held)}: it would have won, but {_harm(decision, held)}.")
    return Verdict(f"In this past test, {winner} won." if decision.backfill else f"Ship {winner}.", details)


def _not_won(decision: Decision, is_near_miss: bool) -> Verdict:
    if (held := held_back_variant(decision)) is not None:
        variant = Names(decision.labels).variant(held)
        without = "It would have won otherwise. Mend the harm, and test it again under a new id."
        return Verdict(f"Do not ship: {variant} is held back because {_harm(decision, held)}.", [without])
    details = [_evidence(decision)]
    if is_near_miss:
        details.append("A lone test at 5% would pass it, but among many tests so would many changes that do nothing.")
    details.append("That does not show that it does nothing. To find out, run a larger test under a new id.")
    helps = "of an effect" if decision.comparisons is None else "that it helps"
    return Verdict(f"Not enough evidence {helps}." if is_near_miss else f"No evidence {helps}.", details)


def _evidence(decision: Decision) -> str:
    found = decision.outcome == DISCOVERY
    if decision.p_value is not None and decision.threshold is not None:
        shown, bar = side_by_side(decision.p_value, decision.threshold)
        return f"Its p-value is {shown}, {'and' if found else 'but'} it needed {bar} or less."
    if decision.e_value is not None and decision.level:
        shown, bar = side_by_side(decision.e_value, 1 / decision.level)
        return f"Its e-value is {shown}, {'and' if found else 'but'} it needed {bar} or more."
    return f"Its evidence was {'' if found else 'not '}strong enough to keep the stream within its target."
