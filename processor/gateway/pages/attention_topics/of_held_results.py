"""Results that came with no start, as under a mistyped id.

The engine keeps such a result for ever. It is taken to be mended once the test that it was meant for has ended.
"""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Final

from processor.common.times import DAY
from processor.engine.records import Decision, Notice
from processor.gateway.model.attention_queries import AttentionQueries
from processor.gateway.model.held_queries import decisions_after, held_results, running_ids
from processor.gateway.model.states import find, stored_row
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.model.worker_rows import results_in
from processor.gateway.pages.attention_topics.topic import Concern, Topic, about_a_test
from processor.gateway.pages.base import address
from processor.gateway.pages.similar_names import names_like
from processor.inference.results import same_results
from processor.procedures.inputs import Evidence
from processor.wire.event_codec import decode_event

_SHOWN_FOR: Final = 30 * DAY
_MOST_LOOKED_INTO: Final = 30
_ADVICE: Final = (
    "If the id or the stream is mistyped, send the result again under the right one. The item leaves once that test "
    "has ended, or after 30 days. If only the start is missing, send it now, with the plan as it was before any data."
)


def _has_the_result(sql: sqlite3.Connection, decision: Decision, result: Evidence) -> bool:
    if not decision.comparisons:
        return result.p_value is not None and result.p_value == decision.p_value
    return result.results is not None and same_results(
        result.results, results_in(stored_row(sql, decision.stream, decision.experiment_id))
    )


def _was_sent_again(sql: sqlite3.Connection, held: Notice, stream: StreamTotals) -> bool:
    later = decisions_after(sql, stream, held)
    if names_like(held.experiment_id or "", among=(each.experiment_id for each in later)):
        return True
    result = decode_event(held.input).body
    return isinstance(result, Evidence) and any(_has_the_result(sql, each, result) for each in later)


def _concern(
    sql: sqlite3.Connection, held: Notice, streams: Mapping[str, StreamTotals], alike: Sequence[str]
) -> Concern | None:
    """`alike` are the streams whose names nearly match its own."""
    name = held.stream or ""
    experiment_id = held.experiment_id or ""
    if name in streams and _was_sent_again(sql, held, streams[name]):
        return None
    guesses = names_like(experiment_id, among=running_ids(sql, name))
    for other in alike:
        if (state := find(sql, other, experiment_id)) and state.level:
            if state.status != "running":
                return None
            guesses.append(f"the stream {other}")
    hint = f" Was it meant for {guesses[0]}?" if guesses else ""
    return about_a_test(name, experiment_id, f"{experiment_id} has a result, and has not started.{hint}")


def _concerns(queries: AttentionQueries, streams: Mapping[str, StreamTotals], now: int) -> Iterator[Concern]:
    held = [each for each in held_results(queries.sql, since=now - _SHOWN_FOR) if queries.takes(each[0])]
    latest = held[:_MOST_LOOKED_INTO]
    alike = {name: names_like(name, among=streams) for name in dict(latest)}
    for name, notice_id in latest:
        if concern := _concern(queries.sql, queries.notice(notice_id), streams, alike=alike[name]):
            yield concern
    for name, count in sorted(Counter(name for name, _ in held[_MOST_LOOKED_INTO:]).items()):
        yield Concern(name, f"Up to {count:,} more.", "See the notices", address("notices", stream=name, repeats=True))


def topic_of_held_results(queries: AttentionQueries, streams: Mapping[str, StreamTotals], now: int) -> Topic:
    """`streams` are all that the token sees."""
    return Topic("held", "Results with no start", _ADVICE, list(_concerns(queries, streams, now)))
