"""Events that were refused, until they are mended."""

from collections.abc import Iterator, Mapping
from typing import Final

from processor.common.times import DAY
from processor.engine.records import Notice
from processor.gateway.model.attention_queries import AttentionQueries
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.pages.attention_topics.topic import Concern, Topic
from processor.gateway.pages.base import address
from processor.outcomes.causes import notice_cause
from processor.outcomes.explanation import sentence
from processor.outcomes.remedies import problem_in, remedy_for

_SHOWN_FOR: Final = 7 * DAY
_SHOWN_IF_UNNAMED_FOR: Final = DAY
_ADVICE: Final = (
    "A refused event changes nothing, so its test may be left waiting. Follow each remedy. If the event that counts "
    "was right after all, send that one again. A refusal leaves this list once a later event of its experiment is "
    "taken, or after a week. An event that named no experiment cannot be matched, and leaves after a day."
)


def _is_mended(queries: AttentionQueries, notice: Notice, streams: Mapping[str, StreamTotals]) -> bool:
    """In a way that no later answer about the same experiment shows."""
    if notice.experiment_id is None:  # A stream starts nothing until its refused settings are mended.
        return queries.first_started_after(notice.stream or "", notice.offset)
    needs_another_stream = notice.code == "exhausted" or notice_cause(notice.message).kind == "other-kind-of-test"
    return needs_another_stream and any(queries.has_started(name, notice.experiment_id) for name in streams)


def _concerns(queries: AttentionQueries, streams: Mapping[str, StreamTotals], now: int) -> Iterator[Concern]:
    refusals = queries.unmended_refusals(since=now - _SHOWN_FOR, unnamed_since=now - _SHOWN_IF_UNNAMED_FOR)
    for name, ids in refusals.items():
        for place, notice in enumerate(map(queries.notice, ids), 1):
            if not _is_mended(queries, notice, streams):
                about = f"{notice.experiment_id}: " if notice.experiment_id else ""
                more = f" Up to {len(ids) - place:,} more are open." if place < len(ids) else ""
                text = f"{about}{sentence(problem_in(notice))} {remedy_for(notice)}{more}"
                yield Concern(name, text, "See the notices", address("notices", stream=name))
                break


def topic_of_refusals(queries: AttentionQueries, streams: Mapping[str, StreamTotals], now: int) -> Topic:
    """Each stream's latest. `streams` are all that the token sees."""
    return Topic("refused", "Refused events", _ADVICE, list(_concerns(queries, streams, now)))
