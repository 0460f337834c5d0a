"""Tells the pages which experiments are left undecided, by one event at each change."""

from collections.abc import Collection, Iterator, Mapping
from typing import Final

from processor.connectors.journal import Journal
from processor.connectors.platform import Listed, Undecided
from processor.engine.events import Event, Stall

NO_STREAM: Final = "no-stream"  # Only for the notice. Such an event opens no stream.


def stall_events(
    journal: Journal, left: Mapping[str, Undecided], listed: Mapping[str, Listed], unexamined: Collection[str]
) -> Iterator[Event]:
    """Nothing new is known of the `unexamined`, nor of one whose trouble the next pass may not have."""
    unknown = {*unexamined, *(name for name, each in left.items() if each.retry_in == 0)}
    stalled = set()
    for name, undecided in sorted(left.items()):
        entry = journal.entries.get(name)
        if undecided.retry_in == 0 or (entry and entry.has_ended):
            continue
        stream = entry.stream if entry and entry.design else listed[name].stream or NO_STREAM
        stalled.add(key := (stream, name))
        stall = Stall(undecided.cause, undecided.remedy)
        # Two copies can word one trouble differently, or one may remember a trouble that has passed.
        news_at = listed[name].changed if key in journal.stalls and name in listed else undecided.found_at
        if journal.stalls.get(key) != stall and news_at > journal.last_word_at.get(key, 0):
            yield Event(stream, name, body=stall, actor=journal.source)
    for stream, name in sorted(journal.stalls.keys() - stalled):
        if name not in unknown:
            yield Event(stream, name, body=Stall(), actor=journal.source)
