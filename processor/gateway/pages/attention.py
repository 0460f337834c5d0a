"""What needs attention, and what to do about it."""

import sqlite3
import time
from collections.abc import Iterator, Mapping
from heapq import nlargest
from typing import Final, NamedTuple

from msgspec import Struct

from processor.common.text import counted
from processor.common.times import DAY
from processor.gateway.model import attention_queries
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.pages.base import Page, address, query_of
from processor.gateway.pages.similar_names import similar_names
from processor.gateway.stream_patterns import StreamPatterns
from processor.gateway.v1.calls import Call
from processor.inference.advice import CONTINUE, REVIEW
from processor.outcomes.causes import CauseKind, notice_cause, stall_in
from processor.outcomes.correction_wording import REVIEW_ADVICE, explain_review
from processor.outcomes.explanation import sentence
from processor.outcomes.figures import day, figure, span
from processor.outcomes.readings import LookConcern
from processor.outcomes.remedies import REMEDY_FOR_CAUSE, remedy_for_stall
from processor.outcomes.running_wording import explain_look
from processor.outcomes.usual_test import user_factor

COLLAPSED_LEVEL: Final = 1e-5
_REFUSALS_SINCE: Final = 7 * DAY
_NEVER_OVERDUE_BEFORE: Final = 7 * DAY
_OVERDUE_IF_UNKNOWN: Final = 90 * DAY
_FEWEST_DURATIONS: Final = 10
_MOST_NAMES_COMPARED: Final = 5000
_MOST_OF_A_STREAM: Final = 20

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
_OVERDUE_ADVICE: Final = (
    "Each still holds what it drew from its stream's budget, which lowers the levels of new tests. Send its results: "
    "a win refills the budget. Abandon it only if there are none, since that gives nothing back."
)
_STALLED_ADVICE: Final = "Follow each one's remedy on its platform. It then leaves this list within about 15 minutes."
_REFUSED_ADVICE: Final = "A refused event changes nothing, so its test may be left waiting. Each notice has a remedy."
_COLLAPSED_ADVICE: Final = (
    "Many tests without a win have used up the budget. Finish those that are running, and start fewer, larger and "
    "bolder ones: one win lifts the levels. Do not open a new stream to get a new budget, which voids the guarantee."
)
_SIMILAR_NAMES_ADVICE: Final = (
    "Each name has a budget of its own. If one is a typing error, correct its sender, and let the tests there finish. "
    "The gateway's --only-configured-streams refuses unknown names. If both are meant, nothing is wrong."
)


class Concern(NamedTuple):
    stream: str
    text: str
    link_text: str
    link: str


class Topic(NamedTuple):
    name: str
    title: str
    advice: str
    concerns: list[Concern]


class AttentionQuery(Struct):
    stream: str | None = None


def overdue_after(stream: StreamTotals) -> float:
    """Twice the time within which nine in ten of its tests ended."""
    if sum(stream.durations.values()) < _FEWEST_DURATIONS:
        return _OVERDUE_IF_UNKNOWN
    return max(_NEVER_OVERDUE_BEFORE, 2 * (stream.duration_within(0.9) or 0))


def _overdue(sql: sqlite3.Connection, streams: Mapping[str, StreamTotals], now: int) -> Iterator[Concern]:
    for name, stream in streams.items():
        limit = overdue_after(stream)
        before = now - int(limit)
        if count := attention_queries.count_running(sql, name, started_before=before):
            oldest, started = attention_queries.longest_running(sql, name)
            text = f"{oldest} has run for {span(now - started)}."
            if count == 1:
                yield Concern(name, text, "Open it", address("experiment", stream=name, id=oldest))
            else:
                link = address("experiments", stream=name, outcome="pending", last_day=day(before))
                yield Concern(name, f"{text} In all, {count:,} have run for over {span(limit)}.", "List them", link)


def _looks(sql: sqlite3.Connection, concern: LookConcern, counts: Mapping[str, int]) -> Iterator[Concern]:
    for name, count in sorted(counts.items()):
        for look in attention_queries.latest_looks_of_concern(sql, name, concern, limit=_MOST_OF_A_STREAM):
            explanation = explain_look(look)
            headline = [] if explanation.harms and look.advice == CONTINUE else [explanation.headline]
            text = " ".join((f"{look.experiment_id}:", *headline, *explanation.harms))
            yield Concern(name, text, "Open it", address("experiment", stream=name, id=look.experiment_id))
        if count > _MOST_OF_A_STREAM:
            link = address("experiments", stream=name, outcome="pending")
            yield Concern(name, f"{count - _MOST_OF_A_STREAM:,} more.", "List its running tests", link)


def _reviews(sql: sqlite3.Connection, counts: Mapping[str, int]) -> Iterator[Concern]:
    for name, count in sorted(counts.items()):
        for review in attention_queries.latest_reviews(sql, name, limit=_MOST_OF_A_STREAM):
            link = address("experiment", stream=name, id=review.experiment_id)
            yield Concern(name, f"{review.experiment_id}: {explain_review(review).headline}", "Open it", link)
        if count > _MOST_OF_A_STREAM:
            link = address("experiments", stream=name, outcome=REVIEW)
            yield Concern(name, f"{count - _MOST_OF_A_STREAM:,} more.", "List them", link)


def _stalls(sql: sqlite3.Connection, scope: StreamPatterns, only_stream: str | None) -> Iterator[Concern]:
    for name, experiment_id, message in attention_queries.stalls(sql, scope):
        if only_stream in (None, name):
            text = f"{experiment_id}: {sentence(stall_in(message).cause or '')} {remedy_for_stall(message)}"
            yield Concern(name, text, "Open it", address("experiment", stream=name, id=experiment_id))


def _wrong_splits(sql: sqlite3.Connection, counts: Mapping[str, int]) -> dict[CauseKind, list[Concern]]:
    """A mismatch and a ramp-up have different remedies."""
    concerns: dict[CauseKind, list[Concern]] = {"sample-ratio-mismatch": [], "ramp-up": []}
    for name, count in sorted(counts.items()):
        for each in attention_queries.latest_mismatches(sql, name, limit=_MOST_OF_A_STREAM):
            cause = notice_cause(each.message)
            link = address("experiment", stream=name, id=each.experiment_id)
            concerns[cause.kind].append(Concern(name, f"{each.experiment_id}: {cause.problem}.", "Open it", link))
        if count > _MOST_OF_A_STREAM:
            text = f"{count - _MOST_OF_A_STREAM:,} more."
            concerns[cause.kind].append(Concern(name, text, "See the notices", address("notices", stream=name)))
    return concerns


def _refusals(sql: sqlite3.Connection, counts: Mapping[str, int]) -> Iterator[Concern]:
    for name, count in sorted(counts.items()):
        latest = attention_queries.latest_refusal(sql, name)
        text = f"{counted(count, 'event')} in the last week. The latest: {latest.message}."
        yield Concern(name, text, "See the notices", address("notices", stream=name))


def _collapsed(streams: Mapping[str, StreamTotals]) -> Iterator[Concern]:
    for name, stream in streams.items():
        level = stream.latest_final_level or stream.latest_level
        if level is not None and level < COLLAPSED_LEVEL:
            cost = f"needs {user_factor(level):.1f} times the users that it would at 5%" if level else "cannot win"
            text = f"Its level is {figure(level)}, so a test {cost}."
            yield Concern(name, text, "Plan a test", address("planner", stream=name))


def _similar(streams: Mapping[str, StreamTotals]) -> Iterator[Concern]:
    recent = nlargest(_MOST_NAMES_COMPARED, streams.values(), key=lambda each: each.latest_start or 0)
    for pair in similar_names(tuple(sorted(each.name for each in recent))):
        smaller, larger = sorted((streams[name] for name in pair), key=lambda each: each.tests)
        text = f"It has {counted(smaller.tests, 'test')}, and {larger.name} has {larger.tests:,}."
        yield Concern(smaller.name, text, "List its tests", address("experiments", stream=smaller.name))


def topics_of(call: Call, only_stream: str | None = None) -> list[Topic]:
    """Those that have a concern."""
    scope = call.rights.read
    now = int(1000 * time.time())
    visible = {each.name: each for each in sorted(call.backend.streams_in(scope), key=lambda each: each.name)}
    streams = {name: each for name, each in visible.items() if only_stream in (None, name)}

    def chosen(counts: Mapping[str, int]) -> dict[str, int]:
        return {name: count for name, count in counts.items() if only_stream in (None, name)}

    with call.backend.model.database.reading() as sql:
        reviews = list(_reviews(sql, chosen(attention_queries.count_reviews(sql, scope))))
        of_looks = [Topic(REVIEW, "Wins that later results contradict", REVIEW_ADVICE, reviews)]
        for concern, (title, advice) in _TITLE_AND_ADVICE_FOR_LOOKS.items():
            counts = chosen(attention_queries.count_looks_of_concern(sql, scope, concern))
            of_looks.append(Topic(concern, title, advice, list(_looks(sql, concern, counts))))
        stalls = list(_stalls(sql, scope, only_stream))
        splits = _wrong_splits(sql, chosen(attention_queries.count_mismatches(sql, scope)))
        refusals = list(
            _refusals(sql, chosen(attention_queries.count_refusals(sql, scope, since=now - _REFUSALS_SINCE)))
        )
        overdue = list(_overdue(sql, streams, now=now))
    alike = [each for each in _similar(visible) if each.stream in streams]
    topics = [
        *of_looks,
        Topic("stalled", "Experiments that a connector leaves undecided", _STALLED_ADVICE, stalls),
        Topic(
            "mismatches",
            "Sample ratio mismatches",
            REMEDY_FOR_CAUSE["sample-ratio-mismatch"],
            splits["sample-ratio-mismatch"],
        ),
        Topic("ramps", "Splits that changed between looks", REMEDY_FOR_CAUSE["ramp-up"], splits["ramp-up"]),
        Topic("refused", "Refused events", _REFUSED_ADVICE, refusals),
        Topic("overdue", "Tests that have run far longer than the rest", _OVERDUE_ADVICE, overdue),
        Topic("collapsed", "Levels that have collapsed", _COLLAPSED_ADVICE, list(_collapsed(streams))),
        Topic("lookalikes", "Names that nearly match", _SIMILAR_NAMES_ADVICE, alike),
    ]
    return [topic for topic in topics if topic.concerns]


def attention_page(call: Call) -> Page:
    stream = query_of(call.request, AttentionQuery).stream
    if stream:
        call.check_may_read(stream)
    return Page("attention", {"topics": topics_of(call, only_stream=stream), "only_stream": stream})
