"""A file of events. Each reaches the engine as it is, and what looks like a slip is pointed out."""

from collections.abc import Iterable, Iterator
from typing import Final

from msgspec import structs

from processor.common.revisions import REVISION
from processor.common.times import iso_time
from processor.engine.events import EVENT_TYPES, Configuration, Event, Unusable
from processor.history.columns.stream_spelling import SpellingWatch
from processor.history.file_input import Input
from processor.history.read_options import ReadOptions
from processor.procedures.inputs import Design
from processor.wire.event_codec import encode_event
from processor.wire.export import RAW_INPUT, import_input
from processor.wire.warehouse import unwrapped

# As milliseconds these are early in 1970. As seconds they are the years 1973 to 2286.
_LIKE_SECONDS: Final = range(10**8, 10**10)


def is_event(fields: object) -> bool:
    kind = unwrapped(fields).get("type") if isinstance(fields, dict) else None
    return isinstance(kind, str) and (kind in EVENT_TYPES or kind == RAW_INPUT)


def read_events(lines: Iterable[tuple[int, bytes]], options: ReadOptions, unit: str = "line") -> Iterator[Input]:
    """Each line comes with its number."""
    options.note("It is a file of events, which are taken in its order.")
    names_arms = options.controls or options.ignored_arms or options.kept_arms
    if options.asks_for_plans or names_arms or options.columns or options.shuffle is not None:
        options.warn("the file holds events, so the flags for a table, such as --goal, --column and --rows, do nothing")
    spellings = SpellingWatch(options.warn)
    has_warned_of_seconds = False
    for number, line in lines:
        event, data = import_input(line)
        if event.stream is not None:
            spellings.see(event.stream, where=f"{unit} {number}: ")
        if event.time is not None and event.time in _LIKE_SECONDS and not has_warned_of_seconds:
            has_warned_of_seconds = True
            options.warn(
                f"{unit} {number}: time is in milliseconds, so {event.time} is {iso_time(event.time)}; "
                "if this file has seconds, multiply them by 1000. No verdict depends on it"
            )
        if options.backfill and isinstance(event.body, Design) and not event.body.backfill:
            event = _as_past(event, event.body)
            data = encode_event(event)
        yield Input(event=event, data=data, number=number, unit=unit)


def _as_past(start: Event, design: Design) -> Event:
    """Only the newest revision is sure to read that field."""
    return structs.replace(start, body=structs.replace(design, backfill=True), revision=REVISION)


def configured(inputs: Iterable[Input], configuration: Configuration | None) -> Iterator[Input]:
    """`configuration` goes before the first start of each stream that has none by then."""
    streams: set[str | None] = set()
    for each in inputs:
        body = each.event.body
        stream = each.event.stream
        if configuration and stream not in streams:
            if isinstance(body, Design):
                settings = Event(stream=stream, experiment_id=None, body=configuration)
                yield Input(event=settings, data=encode_event(settings))
            if isinstance(body, Design | Configuration) or (isinstance(body, Unusable) and body.is_configuration):
                streams.add(stream)
        yield each
