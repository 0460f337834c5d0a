"""What needs attention, and what to do about it."""

import time
from collections.abc import Collection

from processor.gateway.model.attention_queries import AttentionQueries
from processor.gateway.model.search import label_digest
from processor.gateway.pages.attention_topics.of_held_results import topic_of_held_results
from processor.gateway.pages.attention_topics.of_refusals import topic_of_refusals
from processor.gateway.pages.attention_topics.of_streams import topics_of_streams
from processor.gateway.pages.attention_topics.of_tests import topics_of_tests
from processor.gateway.pages.attention_topics.topic import Topic
from processor.gateway.pages.base import Page
from processor.gateway.pages.filter_form import Filters, read_filters
from processor.gateway.v1.calls import Call
from processor.gateway.v1.totals import counted_streams


def topics_of(call: Call, filters: Filters, streams_of_the_label: Collection[str]) -> list[Topic]:
    """Those that have a concern. They follow the filters' stream and label."""
    now = int(1000 * time.time())
    visible = {each.name: each for each in sorted(call.backend.streams_in(call.rights.read), key=lambda e: e.name)}
    with call.backend.model.database.reading() as sql:
        queries = AttentionQueries(
            sql,
            scope=call.rights.read,
            only_streams=streams_of_the_label if filters.label else [filters.stream] if filters.stream else None,
            label=label_digest(filters.label, filters.value) if filters.label else None,
        )
        shown = {name: each for name, each in visible.items() if queries.takes(name)}
        topics = [
            *topics_of_tests(queries),
            topic_of_refusals(queries, visible, now=now),
            topic_of_held_results(queries, visible, now=now),
            *topics_of_streams(queries, visible, shown=shown, now=now),
        ]
    return [topic for topic in topics if topic.concerns]


def attention_page(call: Call) -> Page:
    form = read_filters(call, "stream", "label", "value")
    filters = form.filters
    if form.errors.keys() - {"stream"}:
        return Page("attention", {"form": form, "topics": None})
    streams = [each.stream.name for each in counted_streams(call, form.selection)] if filters.label else []
    return Page("attention", {"form": form, "topics": topics_of(call, filters, streams_of_the_label=set(streams))})
