"""Why an experiment was or was not a discovery, in plain words."""

from processor.api.standing import Standing
from processor.engine.records import Decision
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY
from processor.wording.figures import digits_to_tell_apart


def _told_apart(first: float, second: float) -> tuple[str, str]:
    digits = digits_to_tell_apart(first, second)
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def explain(standing: Standing) -> str:
    decision = standing.decision
    sentences = [_verdict(decision) if decision else _undecided(standing)]
    if decision and decision.floor is not None and decision.outcome != ABANDONED:
        sentences.append(f"Its level was topped up from a floor of {decision.floor:.3g}.")
    if decision and decision.winner:
        sentences.append(f"The winner is {decision.winner}.")
    if decision and decision.reason and decision.outcome != ABANDONED:
        sentences.append(f"Note: {decision.reason}.")
    if (latest := decision or standing.level) and latest.backfill:
        sentences.append("It is a past experiment, so nobody should act on it.")
    return " ".join(sentences)


def _undecided(standing: Standing) -> str:
    if standing.level is None:
        return "Its result came before its start, and is kept until it starts. If it has started, check the id."
    if standing.waits:
        return "Its result is in, but the verdict depends on other tests: its batch, its deadline or later discoveries."
    if standing.level.level is None:
        return "Still running. This stream's rule fixes the level later."
    if standing.level.floor is not None:
        return f"Still running. Its level will be {standing.level.floor:.3g} or more, and is fixed at its finish."
    return f"Still running. It was given the level {standing.level.level:.3g}, which its result must reach."


def _verdict(decision: Decision) -> str:
    status = decision.outcome
    level = decision.level
    p = decision.p_value
    threshold = decision.threshold
    if status == ABANDONED:
        reason = f" ({decision.reason})" if decision.reason else ""
        return f"Abandoned without a result{reason}. It is no discovery, and what it staked stays spent."
    if status == ABSTAINED:
        return "Not tested: the stream's rule was saving up or still learning. This says nothing about the effect."
    found = status == DISCOVERY
    verdict = "A discovery" if found else "Not a discovery"
    if p is not None and threshold is not None:
        shown, bar = _told_apart(p, threshold)
        text = f"{verdict}: its p-value, {shown}, is {'at or below' if found else 'above'} its threshold, {bar}."
        if not found and p <= decision.alpha:
            text += (
                f" It would pass a lone test at {decision.alpha:g}, but among this many tests, "
                "too many changes that do nothing would pass that way."
            )
        return text
    if decision.e_value is not None and level:
        shown, bar = _told_apart(decision.e_value, 1 / level)
        return f"{verdict}: its e-value, {shown}, {'reaches' if found else 'is below'} the {bar} that it needed."
    return f"{verdict}: its evidence was {'' if found else 'not '}strong enough to keep the stream within its target."
