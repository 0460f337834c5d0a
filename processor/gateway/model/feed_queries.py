"""Decisions, or updates, in the order of their topic.

A reader's place is the last record that it was given from each partition, named by its stream and its key. That means
the same on every gateway. Offsets would too, but their gaps would tell of streams that the reader may not see.
"""

import sqlite3
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from operator import attrgetter
from typing import Final, Generic, NamedTuple, TypeVar

from processor.engine.records import Correction, Decision, Progress
from processor.gateway.model.database import choose
from processor.gateway.model.look_queries import LOCATE_UPDATE, key_of_update
from processor.gateway.model.packing import (
    REVISION_OF_0_2,
    one_page_of,
    size_decompressed,
    unpack_decision,
    unpack_update,
)
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.stream_totals import LastRecord, StreamTotals
from processor.wire.schemas import oldest_for

Fed = TypeVar("Fed", bound=Decision | Progress | Correction)

_NEXT: Final = """
    SELECT partition, packed, {is_correction} FROM {table}
    WHERE partition = ? AND offset > ? AND offset <= ? AND +stream IN chosen
    ORDER BY offset LIMIT ?
"""


@dataclass(frozen=True)
class FeedSource(Generic[Fed]):
    """A key, of `key_length` numbers, tells a stream's records apart. `locate` gives one's partition and offset."""

    table: str
    key_length: int
    key_of: Callable[[Fed], tuple[int, ...]]
    locate: str
    last_of: Callable[[StreamTotals], LastRecord | None]
    is_correction: str  # In SQL. `unpack` gets its value.
    unpack: Callable[[bytes, bool], Fed]
    size_of: Callable[[bytes], int]


DECISIONS: Final = FeedSource[Decision](
    table="decisions",
    key_length=1,
    key_of=lambda decision: (decision.index,),
    locate="SELECT decision_partition, decision_offset FROM experiments WHERE stream = ? AND number = ?",
    last_of=attrgetter("last_decision"),
    is_correction="0",
    unpack=lambda packed, _: unpack_decision(packed),
    size_of=len,
)
UPDATES: Final = FeedSource[Progress | Correction](
    table="updates",
    key_length=2,
    key_of=key_of_update,
    locate=LOCATE_UPDATE,
    last_of=attrgetter("last_update"),
    is_correction="look < 0",
    unpack=unpack_update,
    size_of=size_decompressed,
)


class Mark(NamedTuple):
    stream_digest: bytes
    key: tuple[int, ...]


class UnknownMark(Exception):
    """The model has no such record, or not yet."""


def _latest(source: FeedSource[Fed], streams: Iterable[StreamTotals]) -> dict[int, tuple[int, Mark]]:
    """By partition, the last offset of these streams and its mark."""
    found = [(last, each.digest) for each in streams if (last := source.last_of(each))]
    found.sort(key=lambda each: (each[0].partition, each[0].offset))
    return {last.partition: (last.offset, Mark(digest, last.key)) for last, digest in found}


def latest_marks(source: FeedSource[Fed], streams: Iterable[StreamTotals]) -> list[Mark]:
    return [mark for _, mark in _latest(source, streams).values()]


def _locate(sql: sqlite3.Connection, query: str, mark: Mark, names: Mapping[bytes, str]) -> tuple[int, int]:
    found = sql.execute(query, (names.get(mark.stream_digest), *mark.key)).fetchone()
    if not found or found[0] is None:
        raise UnknownMark
    return found[0], found[1]


def records_after(
    source: FeedSource[Fed],
    model: ReadModel,
    streams: list[StreamTotals],
    marks: list[Mark],
    limit: int,
    upto: list[Mark] | None = None,
) -> tuple[list[Fed], list[Mark]]:
    """The next records of these streams, and the marks after them. Raises `UnknownMark`.

    None lies past the marks in `upto`, nor past a record of these streams that could not be read.
    """
    by_name = {each.name: each for each in streams}
    names = {each.digest: each.name for each in streams}
    # The rows can be newer than the totals. Past these ends, a stream that the totals lack could be passed over.
    ends = {partition: offset for partition, (offset, _) in _latest(source, streams).items()}
    for unread in model.progress.unread:
        if unread.topic == source.table and unread.stream in by_name and unread.partition in ends:
            ends[unread.partition] = min(ends[unread.partition], unread.offset)
    query = _NEXT.format(table=source.table, is_correction=source.is_correction)
    with model.database.reading() as sql:
        if upto is not None:
            ends = dict(_locate(sql, source.locate, mark, names) for mark in upto)
        located = [(*_locate(sql, source.locate, mark, names), mark) for mark in marks]
        reached = {partition: offset for partition, offset, _ in located}
        latest = {partition: mark for partition, _, mark in located}
        waiting = [partition for partition, end in ends.items() if end > reached.get(partition, -1)]
        choose(sql, by_name if waiting else ())
        runs = [sql.execute(query, (each, reached.get(each, -1), ends[each], limit)) for each in waiting]
        in_turns = islice(filter(None, chain.from_iterable(zip_longest(*runs))), limit)
        rows = one_page_of(in_turns, size_of=lambda row: source.size_of(row[1]))
        for run in runs:
            run.close()
        records = [source.unpack(packed, is_correction) for _, packed, is_correction in rows]
    for (partition, *_), record in zip(rows, records, strict=True):
        latest[partition] = Mark(by_name[record.stream].digest, source.key_of(record))
    return records, [mark for _, mark in sorted(latest.items())]


def overruled_among(model: ReadModel, decisions: Iterable[Decision]) -> set[tuple[str, int]]:
    """The stream and index of each whose place a correction has taken."""
    query = "SELECT 1 FROM experiments WHERE stream = ? AND number = ? AND overruled"
    keys = [(each.stream, each.index) for each in decisions if getattr(model.streams.get(each.stream), "corrected", 0)]
    if not keys:
        return set()
    with model.database.reading() as sql:
        return {key for key in keys if sql.execute(query, key).fetchone()}


def decisions_that_0_2_left_out(
    model: ReadModel, streams: list[StreamTotals], marks: list[Mark], limit: int, upto: list[Mark]
) -> tuple[list[Decision], list[Mark]]:
    """Like `records_after`, for a reader that a gateway of that release took as far as `upto`."""
    names = {each.digest: each.name for each in streams}
    with model.database.reading() as sql:
        passed = dict(_locate(sql, DECISIONS.locate, mark, names) for mark in upto)
    affected = {
        each.name
        for each in streams
        if each.first_beyond_0_2 is not None and each.first_beyond_0_2 < passed.get(each.decision_partition, -1)
    }
    while affected:
        records, marks = records_after(DECISIONS, model, streams, marks, limit=limit, upto=upto)
        left_out = [
            each for each in records if each.stream in affected and oldest_for("decision", each).since > REVISION_OF_0_2
        ]
        if left_out or not records:
            return left_out, marks
    return [], marks
