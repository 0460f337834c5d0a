"""Tests whose looks, splits or connectors need attention."""

from collections.abc import Iterator
from typing import Final

from processor.gateway.model.attention_queries import AttentionQueries
from processor.gateway.pages.attention_topics.topic import MOST_OF_A_STREAM, Concern, Topic, about_a_test, the_rest
from processor.gateway.pages.base import address
from processor.inference.advice import CONTINUE, REVIEW
from processor.outcomes.causes import CauseKind, notice_cause, stall_in
from processor.outcomes.correction_wording import REVIEW_ADVICE, explain_review
from processor.outcomes.explanation import sentence
from processor.outcomes.readings import LookConcern
from processor.outcomes.remedies import REMEDY_FOR_CAUSE, remedy_for_stall
from processor.outcomes.running_wording import explain_look

_TITLE_AND_ADVICE_FOR_LOOKS: Final[dict[LookConcern, tuple[str, str]]] = {
    "harm": (
        "Running tests that do harm",
        "Turn each harmful variant off, and leave its users out of later looks. Finish a test that has none left.",
    ),
    "futile": (
        "Running tests that are unlikely to win",
        "Finish each, and give its traffic to another test. Let one go on only if its effect may be slow to appear.",
    ),
    "blocked": (
        "Wins that another metric blocks",
        "Keep sending looks. If the other metric is worse only by chance, the variant wins at a later one. For a "
        "margin, the test's page says how many more users that takes.",
    ),
}
_NAME_AND_TITLE_FOR_SPLITS: Final[dict[CauseKind, tuple[str, str]]] = {
    "sample-ratio-mismatch": ("mismatches", "Sample ratio mismatches"),
    "ramp-up": ("ramps", "Splits that changed between looks"),
}
_STALLED_ADVICE: Final = "Follow each one's remedy on its platform. It then leaves this list within about 15 minutes."


def _looks(queries: AttentionQueries, concern: LookConcern) -> Iterator[Concern]:
    for name, count in queries.count_looks_of_concern(concern).items():
        for look in queries.latest_looks_of_concern(name, concern, limit=MOST_OF_A_STREAM):
            explanation = explain_look(look)
            headline = [] if explanation.harms and look.advice == CONTINUE else [explanation.headline]
            text = " ".join((f"{look.experiment_id}:", *headline, *explanation.harms))
            yield about_a_test(name, look.experiment_id, text)
        yield from the_rest(
            name, count, "List its running tests", address("experiments", stream=name, outcome="running")
        )


def _reviews(queries: AttentionQueries) -> Iterator[Concern]:
    for name, count in queries.count_reviews().items():
        for review in queries.latest_reviews(name, limit=MOST_OF_A_STREAM):
            yield about_a_test(name, review.experiment_id, f"{review.experiment_id}: {explain_review(review).headline}")
        yield from the_rest(name, count, "List them", address("experiments", stream=name, outcome=REVIEW))


def _stalls(queries: AttentionQueries) -> Iterator[Concern]:
    for name, experiment_id, message in queries.stalls():
        text = f"{experiment_id}: {sentence(stall_in(message).cause or '')} {remedy_for_stall(message)}"
        yield about_a_test(name, experiment_id, text)


def _wrong_splits(queries: AttentionQueries) -> list[Topic]:
    """A mismatch and a ramp-up have different remedies."""
    topics = {
        kind: Topic(name, title, REMEDY_FOR_CAUSE[kind], [])
        for kind, (name, title) in _NAME_AND_TITLE_FOR_SPLITS.items()
    }
    for name, count in queries.count_mismatches().items():
        for each in queries.latest_mismatches(name, limit=MOST_OF_A_STREAM):
            cause = notice_cause(each.message)
            text = f"{each.experiment_id}: {cause.problem}."
            topics[cause.kind].concerns.append(about_a_test(name, each.experiment_id, text))
        topics[cause.kind].concerns.extend(the_rest(name, count, "See the notices", address("notices", stream=name)))
    return list(topics.values())


def topics_of_tests(queries: AttentionQueries) -> list[Topic]:
    return [
        Topic(REVIEW, "Wins that later results contradict", REVIEW_ADVICE, list(_reviews(queries))),
        *(
            Topic(concern, title, advice, list(_looks(queries, concern)))
            for concern, (title, advice) in _TITLE_AND_ADVICE_FOR_LOOKS.items()
        ),
        Topic("stalled", "Experiments that a connector leaves undecided", _STALLED_ADVICE, list(_stalls(queries))),
        *_wrong_splits(queries),
    ]
