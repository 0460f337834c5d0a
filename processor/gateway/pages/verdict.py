"""How an experiment stands, as a badge and in a sentence."""

from typing import Final, Literal

from processor.api.standing import Standing
from processor.engine.records import LevelAssigned
from processor.gateway.model.dossier import Dossier
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY, NO_DISCOVERY
from processor.wording.figures import figure
from processor.wording.verdict import PAST, Verdict, decided, held_back_variant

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


def kind_of(standing: Standing) -> Kind:
    if decision := standing.decision:
        if decision.winner is not None:
            return "win"
        is_held_back = decision.outcome == NO_DISCOVERY and held_back_variant(decision) is not None
        return "held-back" if is_held_back else _KINDS.get(decision.outcome, "untested")
    if standing.level is None:
        return "not-started"
    return "waiting" if standing.waits else "running"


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


def _running(start: LevelAssigned, dossier: Dossier) -> Verdict:
    details = [PAST] if start.backfill else []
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
    if start.floor is not None:
        details.append("That is its floor. At its finish it gets more, so a larger p-value may win too.")
        details.append("End it on the day that you planned. Waiting for a better level voids the guarantee.")
        return Verdict(f"Still running. A p-value of {figure(start.floor)} or less is enough to win.", details)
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
