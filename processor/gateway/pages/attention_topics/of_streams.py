"""Streams with forgotten tests, a collapsed level, or a name that is nearly another's."""

from collections.abc import Iterable, Iterator, Mapping
from heapq import nlargest
from typing import Final

from processor.common.text import counted
from processor.common.times import DAY
from processor.gateway.model.attention_queries import RUNNING, WAITING, AttentionQueries
from processor.gateway.model.held_queries import holds_results
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.pages.attention_topics.topic import Concern, Topic, about_a_test
from processor.gateway.pages.base import address
from processor.gateway.pages.similar_names import similar_names
from processor.outcomes.experiment_state import PENDING
from processor.outcomes.figures import day, figure, span
from processor.outcomes.usual_test import user_factor
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import ABANDONED, DISCOVERY, ErrorRate

COLLAPSED_LEVEL: Final = 1e-5
_NEVER_OVERDUE_BEFORE: Final = 7 * DAY
_OVERDUE_IF_UNKNOWN: Final = 90 * DAY
_WAITED_TOO_LONG_IF_UNKNOWN: Final = 30 * DAY
_FEWEST_DURATIONS: Final = 10
_MOST_NAMES_COMPARED: Final = 5000

_OVERDUE_ADVICE: Final = (
    "Each still holds what it drew from its stream's budget, which lowers the levels of new tests. Send its results: "
    "a win refills the budget. Abandon it only if there are none, since that gives nothing back."
)
_WAITING_ADVICE: Final = (
    "A batch is decided once all its places are taken, all its tests have ended, and earlier batches are decided. "
    "Finish or abandon those that run. Fill each place for which no test will come: start a test in that batch, and "
    "abandon it at once. Tests that wait for a deadline need such starts until one is past it."
)
_COLLAPSED_ADVICE: Final = (
    "Many tests without a win have used up the budget. Finish those that are running, and start fewer, larger and "
    "bolder ones. The item leaves when a test starts at a higher level. Do not open a new stream to get a new budget, "
    "which voids the guarantee."
)
_SPENT_ADVICE: Final = (
    "This rule limits the chance of even one false win, so its budget is spent for good. Finish the tests that are "
    "running. Agree with those who run the service on a stream under a rule that wins refill, such as the default. "
    "No guarantee covers the two streams together."
)
_SIMILAR_NAMES_ADVICE: Final = (
    "Each name has a budget of its own. If one is a typing error, correct its sender, end its tests, and start the "
    "next one under the right name. The gateway's --only-configured-streams refuses unknown names. If both are meant, "
    "confirm that by sending the smaller one's settings again, with PUT /v1/streams/NAME."
)


def overdue_after(stream: StreamTotals, if_unknown: int = _OVERDUE_IF_UNKNOWN) -> int:
    """Twice the time within which nine in ten of its tests ended."""
    if sum(stream.durations.values()) < _FEWEST_DURATIONS:
        return if_unknown
    return int(max(_NEVER_OVERDUE_BEFORE, 2 * (stream.duration_within(0.9) or 0)))


def _overdue(queries: AttentionQueries, streams: Iterable[StreamTotals], now: int) -> Iterator[Concern]:
    for stream in streams:
        limit = overdue_after(stream)
        if stream.count(PENDING) and (oldest := queries.started_before(RUNNING, stream.name, now - limit)):
            text = f"{oldest.experiment_id} has run for {span(now - oldest.started)}."
            if oldest.tests == 1:
                yield about_a_test(stream.name, oldest.experiment_id, text)
            else:
                link = address("experiments", stream=stream.name, outcome="running", last_day=day(now - limit))
                text += f" In all, {oldest.tests:,} have run for over {span(limit)}."
                yield Concern(stream.name, text, "List them", link)


def _decides_all_in_time(stream: StreamTotals) -> bool:
    """Under the other rules that defer, a test that does not win waits for ever, and nothing is wrong."""
    rule = CATALOGUE.get(stream.procedure or "")
    return rule is not None and ("batch" in rule.start_needs or "deadline" in rule.fields)


def _waiting(queries: AttentionQueries, streams: Iterable[StreamTotals], now: int) -> Iterator[Concern]:
    for stream in (each for each in streams if each.waiting and _decides_all_in_time(each)):
        limit = overdue_after(stream, if_unknown=_WAITED_TOO_LONG_IF_UNKNOWN)
        if oldest := queries.started_before(WAITING, stream.name, now - limit):
            text = f"{oldest.experiment_id} started {span(now - oldest.started)} ago, and its result has no verdict."
            link = address("experiments", stream=stream.name, outcome="waiting")
            yield Concern(stream.name, text, "List those that wait", link)


def _is_never_refilled(stream: StreamTotals) -> bool:
    rule = CATALOGUE.get(stream.procedure or "")
    return rule is not None and ErrorRate.FWER in rule.controls


def _collapsed(streams: Iterable[StreamTotals]) -> Iterator[Concern]:
    for stream in streams:
        level = stream.latest_final_level or stream.latest_level
        if level is not None and level < COLLAPSED_LEVEL:
            cost = f"needs {user_factor(level):.1f} times the users that it would at 5%" if level else "cannot win"
            text = f"Its level is {figure(level)}, so a test {cost}."
            if not _is_never_refilled(stream) and not stream.count(DISCOVERY):
                text += " It has no win yet. Under the default rule the first earns nothing, so expect to need two."
            yield Concern(stream.name, text, "Plan a test", address("planner", stream=stream.name))


def _may_be_mistyped(queries: AttentionQueries, smaller: StreamTotals, larger: StreamTotals) -> bool:
    if smaller.is_name_confirmed:
        return False
    if not smaller.tests:  # A result with no start has an item of its own.
        return not holds_results(queries.sql, smaller.name)
    has_moved_on = (larger.latest_start or 0) > (smaller.latest_start or 0) or smaller.count(ABANDONED) == smaller.tests
    return smaller.count(PENDING) > smaller.waiting or not has_moved_on


def _similar(
    queries: AttentionQueries, visible: Mapping[str, StreamTotals], shown: Mapping[str, StreamTotals]
) -> Iterator[Concern]:
    recent = nlargest(_MOST_NAMES_COMPARED, visible.values(), key=lambda each: each.latest_start or 0)
    for pair in similar_names(tuple(sorted(each.name for each in recent))):
        # Of two that are equal, the later one is the more likely slip.
        smaller, larger = sorted(
            map(visible.__getitem__, pair), key=lambda each: (each.tests, -(each.latest_start or 0))
        )
        is_explained = larger.is_name_confirmed and larger.tests == smaller.tests
        if not shown.keys().isdisjoint(pair) and not is_explained and _may_be_mistyped(queries, smaller, larger):
            text = f"It has {counted(smaller.tests, 'test')}, and {larger.name} has {larger.tests:,}."
            yield Concern(smaller.name, text, "List its tests", address("experiments", stream=smaller.name))


def topics_of_streams(
    queries: AttentionQueries, visible: Mapping[str, StreamTotals], shown: Mapping[str, StreamTotals], now: int
) -> list[Topic]:
    """`shown` are those of the `visible` streams that the page is about."""
    streams = shown.values()
    spent = (each for each in streams if _is_never_refilled(each) and each.count(PENDING))
    refilled = (each for each in streams if not _is_never_refilled(each))
    return [
        Topic(
            "overdue",
            "Tests that have run far longer than the rest",
            _OVERDUE_ADVICE,
            list(_overdue(queries, streams, now)),
        ),
        Topic("waiting", "Results that have waited too long", _WAITING_ADVICE, list(_waiting(queries, streams, now))),
        Topic("collapsed", "Levels that have collapsed", _COLLAPSED_ADVICE, list(_collapsed(refilled))),
        Topic("spent", "Levels that have collapsed for good", _SPENT_ADVICE, list(_collapsed(spent))),
        Topic("lookalikes", "Names that nearly match", _SIMILAR_NAMES_ADVICE, list(_similar(queries, visible, shown))),
    ]
