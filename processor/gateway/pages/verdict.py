"""Can I ship, and why not?"""

from typing import Final, Literal, NamedTuple

from processor.api.standing import Standing
from processor.engine.records import Decision, LevelAssigned
from processor.gateway.model.dossier import Dossier
from processor.gateway.pages.wording import Names, figure, side_by_side
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY, NO_DISCOVERY

Kind = Literal[
    "win", "discovery", "held-back", "no-evidence", "running", "waiting", "abandoned", "untested", "not-started"
]

BADGES: Final[dict[Kind, str]] = {
    "win": "Win",
    "discovery": "Discovery",  # Without a plan, it may be a clear loss.
    "held-back": "Held back",
    "no-evidence": "No evidence",
    "running": "Running",
    "waiting": "Waiting",
    "abandoned": "Abandoned",
    "untested": "Not tested",
    "not-started": "Not started",
}
_KINDS: Final[dict[str, Kind]] = {
    DISCOVERY: "discovery",
    NO_DISCOVERY: "no-evidence",
    ABANDONED: "abandoned",
    ABSTAINED: "untested",
}
_PAST: Final = "It was loaded from a history, so do not act on it."


class Verdict(NamedTuple):
    headline: str
    details: list[str]


def kind_of(standing: Standing) -> Kind:
    if decision := standing.decision:
        if decision.winner is not None:
            return "win"
        is_held_back = decision.outcome == NO_DISCOVERY and held_back_variant(decision) is not None
        return "held-back" if is_held_back else _KINDS.get(decision.outcome, "untested")
    if standing.level is None:
        return "not-started"
    return "waiting" if standing.waits else "running"


def held_back_variant(decision: Decision) -> str | None:
    """Only the reason says which variant would have won."""
    harmful = {each.variant for each in decision.comparisons or () if each.harmful}
    named = [variant for variant in harmful if (decision.reason or "").startswith(f"{variant} would have won")]
    return max(named, key=len, default=None)


def verdict_of(dossier: Dossier) -> Verdict:
    standing = dossier.standing
    if standing.decision:
        return decided(standing.decision, is_near_miss=dossier.is_near_miss)
    if standing.level is None:
        if standing.held:
            kept = "The result is kept, and is decided when the start comes. If it has started, check the id."
            return Verdict("No verdict: its result came before its start.", [kept])
        return Verdict("No verdict: it has not started.", ["What was sent for it was refused. The timeline says why."])
    if standing.waits:
        waits_for = "It depends on other tests: its batch, its deadline or later discoveries."
        return Verdict("No verdict yet, though its result is in.", [waits_for])
    return _running(standing.level, dossier)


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
    return verdict._replace(details=[_PAST, *verdict.details]) if decision.backfill else verdict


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
    details = [f"Note: {decision.reason}." if decision.reason else _evidence(decision)]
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


def _running(start: LevelAssigned, dossier: Dossier) -> Verdict:
    details = [_PAST] if start.backfill else []
    if dossier.mismatch:
        details.append("Results were refused because the users were not split as planned. The timeline has the remedy.")
    rule = CATALOGUE.get(start.procedure)
    if start.level is None:
        return Verdict(f"Still running. Its level is fixed {rule.level_fixed if rule else 'later'}.", details)
    needs = rule.finish_needs[0] if rule else ("p_value",)
    if not start.level:
        return Verdict("Still running, but it cannot win: its level is 0.", details)
    if "e_value" in needs:
        return Verdict(f"Still running. To win, it needs an e-value of {figure(1 / start.level)} or more.", details)
    details += _advice(dossier, level=start.level)
    return Verdict(f"Still running. To win, it needs a p-value of {figure(start.level)} or less.", details)


def _advice(dossier: Dossier, level: float) -> list[str]:
    advice = []
    if dossier.plan and (chances := dossier.plan.chances) > 1:
        advice.append(f"It has {chances} ways to win, so one of them must reach {figure(level / chances)} by itself.")
    if dossier.takes_looks:
        advice.append("It takes interim looks, and is decided at the first that gets there.")
    elif dossier.plan:
        advice.append("Fix its size beforehand, and do not stop it early because it looks good.")
    return advice
