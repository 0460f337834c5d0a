"""Decisions in the order of their topic.

A reader's place is the last decision that it was given from each partition, named by its stream and its index. That
means the same on every gateway. Offsets would too, but their gaps would tell of streams that the reader may not see.
"""

import sqlite3
from collections.abc import Iterable, Mapping
from itertools import chain, islice, zip_longest
from typing import Final, NamedTuple

from processor.engine.records import Decision
from processor.gateway.model.database import choose
from processor.gateway.model.packing import unpack_decision
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.streams import StreamTotals

_NEXT: Final = """
    SELECT partition, packed FROM decisions WHERE partition = ? AND offset > ? AND offset <= ? AND +stream IN chosen
    ORDER BY offset LIMIT ?
"""


class Mark(NamedTuple):
    stream_digest: bytes
    number: int


class UnknownMark(Exception):
    """The model has no such decision, or not yet."""


def latest_marks(streams: Iterable[StreamTotals]) -> list[Mark]:
    decided = sorted((each for each in streams if each.decided), key=lambda each: each.last_decision_offset)
    by_partition = {each.decision_partition: Mark(each.digest, each.last_decision_index) for each in decided}
    return [mark for _, mark in sorted(by_partition.items())]


def _locate(sql: sqlite3.Connection, mark: Mark, names: Mapping[bytes, str]) -> tuple[int, int]:
    query = "SELECT decision_partition, decision_offset FROM experiments WHERE stream = ? AND number = ?"
    found = sql.execute(query, (names.get(mark.stream_digest), mark.number)).fetchone()
    if not found or found[0] is None:
        raise UnknownMark
    return found[0], found[1]


def decisions_after(
    model: ReadModel, streams: list[StreamTotals], marks: list[Mark], limit: int
) -> tuple[list[Decision], list[Mark]]:
    """The next decisions of these streams, and the marks after them. Raises `UnknownMark`."""
    by_name = {each.name: each for each in streams}
    names = {each.digest: each.name for each in streams}
    # The rows can be newer than the totals. Past these ends, a stream that the totals lack could be passed over.
    ends: dict[int, int] = {}
    for each in streams:
        ends[each.decision_partition] = max(ends.get(each.decision_partition, -1), each.last_decision_offset)
    with model.database.reading() as sql:
        located = [(*_locate(sql, mark, names), mark) for mark in marks]
        reached = {partition: offset for partition, offset, _ in located}
        latest = {partition: mark for partition, _, mark in located}
        waiting = [partition for partition, end in sorted(ends.items()) if end > reached.get(partition, -1)]
        choose(sql, by_name if waiting else ())
        runs = [sql.execute(_NEXT, (each, reached.get(each, -1), ends[each], limit)) for each in waiting]
        rows = list(islice(filter(None, chain.from_iterable(zip_longest(*runs))), limit))
        for run in runs:
            run.close()
    decisions = [unpack_decision(packed) for _, packed in rows]
    for (partition, _), decision in zip(rows, decisions, strict=True):
        latest[partition] = Mark(by_name[decision.stream].digest, decision.index)
    return list(decisions), [mark for _, mark in sorted(latest.items())]
