"""Corrections and reviews in words: what stands now, what was said before, and what to undo."""

from collections.abc import Sequence
from typing import Final

from processor.engine.records import Correction, Progress
from processor.engine.reviews import CONTRADICTED
from processor.inference.advice import HARMFUL
from processor.outcomes.explanation import AFRESH, Explanation, differences, listed, sentence
from processor.outcomes.names import Names
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY

REVIEW_ADVICE: Final = (
    "Check the later results. Then send the right ones as a correction, which judges the test again, or withdraw the "
    "win with a correction that has no result. Roll the change back if it no longer wins."
)
_SECOND_CHANCE: Final = "A correction made this win. That is fair only if errors are corrected whatever the verdict."
_BUDGET_UNCHANGED: Final = "The stream's rule cannot take a reward back, so its budget goes on unchanged."
_IN_WORDS: Final = {DISCOVERY: "a discovery", ABANDONED: "no result", ABSTAINED: "not tested"}


def verdict_in_words(outcome: str | None, winner: str | None, names: Names) -> str:
    return f"a win for {names.variant(winner)}" if winner else _IN_WORDS.get(outcome or "", "no win")


def what_it_did(correction: Correction) -> str:
    if correction.outcome is None:
        return "Its looks up to then were forgotten."
    names = Names(correction.labels)
    before = verdict_in_words(correction.previous_outcome, correction.previous_winner, names)
    if correction.outcome == ABANDONED:
        return f"The verdict had been {before}, and was withdrawn."
    now = verdict_in_words(correction.outcome, correction.winner, names)
    return f"The verdict had been {before}, and on the corrected result it is {'still ' if now == before else ''}{now}."


def _account_of(correction: Correction) -> list[str]:
    by_whom = f" by {correction.actor}" if correction.actor else ""
    sentences = [what_it_did(correction), sentence(f"The reason given{by_whom}: {correction.reason}")]
    if correction.makes_a_win:
        sentences.append(_SECOND_CHANCE)
    if correction.previous_outcome == DISCOVERY and not correction.budget_adjusted:
        sentences.append(_BUDGET_UNCHANGED)
    return sentences


def _to_roll_back(corrections: Sequence[Correction]) -> str | None:
    """Whatever was once announced as a win, and is none now."""
    latest = corrections[-1]
    if latest.backfill:
        return None
    names = Names(latest.labels)
    won = dict.fromkeys(each.previous_winner for each in corrections if each.previous_outcome == DISCOVERY)
    lost = [each for each in won if (DISCOVERY, each) != (latest.outcome, latest.winner)]
    return listed(names.variant(each) if each else "the change" for each in lost) if lost else None


def with_corrections(standing: Explanation, corrections: Sequence[Correction]) -> Explanation:
    """`standing` explains the experiment as it now is."""
    latest = corrections[-1]
    if latest.outcome is None:
        return standing._replace(details=[*standing.details, "It was corrected as it ran.", *_account_of(latest)])
    shipped = _to_roll_back(corrections)
    if latest.outcome == ABANDONED:
        headline = f"Withdrawn: roll back {shipped} if you shipped it." if shipped else "Withdrawn: it has no result."
        again = f"test it again {AFRESH}."
        if latest.budget_adjusted:
            again = f"send the right result as correction {latest.number + 1}, or {again}"
        return Explanation(headline, details=_account_of(latest), next_step=f"To get a verdict, {again}")
    warning = [f"Roll back {shipped} if you shipped it: that win no longer stands."] if shipped else []
    return Explanation(
        f"Corrected. {standing.headline}",
        harms=[*warning, *standing.harms],
        details=[*_account_of(latest), *standing.details],
        next_step=standing.next_step,
    )


def explain_review(review: Progress) -> Explanation:
    names = Names(review.labels)
    winner = next(name for name, state in review.variants.items() if state == HARMFUL)
    worse = [each for each in review.comparisons if each.harmful or (each.is_goal and each.z < 0)]
    metrics = listed(names.metric(each.metric) for each in worse)
    return Explanation(
        f"Review this win: {CONTRADICTED} {names.variant(winner)} worse on {metrics}.",
        details=[differences(worse, names, control_mean_of=lambda each: each.control_mean), "The decision stands."],
        next_step=REVIEW_ADVICE,
    )
