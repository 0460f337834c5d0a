"""Why an experiment was or was not a discovery, in plain words."""

from collections.abc import Mapping
from typing import Any

from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Both numbers, with as many digits as it takes to show that they differ."""
    digits = next((digits for digits in range(3, 18) if f"{first:.{digits}g}" != f"{second:.{digits}g}"), 3)
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def explain(experiment: Mapping[str, Any]) -> str:
    sentences = [_verdict(experiment)]
    if experiment["winner"]:
        sentences.append(f"The winner is {experiment['winner']}.")
    if experiment["reason"] and experiment["status"] != ABANDONED:
        sentences.append(f"Note: {experiment['reason']}.")
    if experiment["backfill"]:
        sentences.append("It is a past experiment, so nobody should act on it.")
    return " ".join(sentences)


def _verdict(experiment: Mapping[str, Any]) -> str:
    status = experiment["status"]
    level = experiment["level"]
    p = experiment["p_value"]
    threshold = experiment["threshold"]
    if status == "running":
        if level is None:
            return "Still running. This stream's rule fixes the level later."
        return f"Still running. It was given the level {level:.3g}, which its result must reach."
    if status == "pending":
        return "Its result is in, but the verdict depends on other tests: its batch, its deadline or later discoveries."
    if status == ABANDONED:
        reason = f" ({experiment['reason']})" if experiment["reason"] else ""
        return f"Abandoned without a result{reason}. It is no discovery, and what it staked stays spent."
    if status == ABSTAINED:
        return "Not tested: the stream's rule was saving up or still learning. This says nothing about the effect."
    found = status == DISCOVERY
    verdict = "A discovery" if found else "Not a discovery"
    if p is not None and threshold is not None:
        shown, bar = _told_apart(p, threshold)
        text = f"{verdict}: its p-value, {shown}, is {'at or below' if found else 'above'} its threshold, {bar}."
        if not found and p <= experiment["alpha"]:
            text += (
                f" It would pass a lone test at {experiment['alpha']:g}, but among this many tests, "
                "too many changes that do nothing would pass that way."
            )
        return text
    if experiment["e_value"] is not None and level:
        shown, bar = _told_apart(experiment["e_value"], 1 / level)
        return f"{verdict}: its e-value, {shown}, {'reaches' if found else 'is below'} the {bar} that it needed."
    return f"{verdict}: its evidence was {'' if found else 'not '}strong enough to keep the stream within its target."
