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
    due = {}
    for name, undecided in left.items():
        entry = journal.entries.get(name)
        stream = entry.stream if entry and entry.design else name in listed and listed[name].stream
        if undecided.retry_in != 0 and not (entry and entry.has_ended):
            due[stream or NO_STREAM, name] = Stall(undecided.cause, undecided.remedy)
    unknown = {*unexamined, *(name for name, each in left.items() if each.retry_in == 0)}
    over = {key: Stall() for key in journal.stalls if key not in due and key[1] not in unknown}
    for (stream, name), stall in sorted((due | over).items(), key=lambda each: each[0]):
        if journal.stalls.get((stream, name)) != stall:
            yield Event(stream, name, body=stall, actor=journal.source)
