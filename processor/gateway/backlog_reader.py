"""Reads and decodes a first fill's backlog in a second process, while the gateway writes what has come.

It gives one partition after another, and each one's records in the order of their inputs, so that most of an
experiment's records are in one batch and its row is written once.

It only saves time. It stops short of whatever it cannot read, and the follower goes on from there and tells why.
"""

import logging
import multiprocessing
import pickle
import signal
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from heapq import merge
from multiprocessing.connection import Connection as Pipe
from operator import attrgetter
from typing import Final, NamedTuple

from confluent_kafka import KafkaException

from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import NotAllowed
from processor.cluster.offsets import Offsets, TopicAndPartition
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.reading import read
from processor.cluster.topics import short_name_of
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely
from processor.gateway.model.packing import Entry, one_page_of, pack_entries, unpack_entries
from processor.gateway.model_update import ModelUpdate, entry_of

log: Final = logging.getLogger("fdrstream")
BATCH_BYTES: Final = 2**19
_BATCHES_AHEAD: Final = 32
_QUIET_SECONDS: Final = 0.1


class BacklogBatch(NamedTuple):
    """`reached` has the next offset of each partition that the batch moves on."""

    update: ModelUpdate
    reached: Offsets


def read_backlog(connection: Connection, starts: Offsets, ends: Offsets) -> Generator[BacklogBatch | None, None, None]:
    """A quiet moment gives None, so that the caller can stop."""
    context = multiprocessing.get_context("spawn")
    try:
        receiving, sending = context.Pipe(duplex=False)
        with sending:
            reader = context.Process(target=_send_backlog, args=(connection, starts, ends, sending), daemon=True)
            reader.start()
    except OSError as error:
        log.warning("the read model is filled more slowly, since no second process can start: %s", error)
        return
    try:
        with receiving, suppress(EOFError, OSError):
            while True:
                yield _unpacked(receiving.recv_bytes()) if receiving.poll(_QUIET_SECONDS) else None
    finally:
        reader.kill()
        reader.join()


def _packed(batch: BacklogBatch) -> bytes:
    entries = pack_entries(batch.update.entries)
    batch.update.entries = []
    return pickle.dumps((batch, entries))


def _unpacked(packed: bytes) -> BacklogBatch:
    both: tuple[BacklogBatch, bytes] = pickle.loads(packed)
    batch, entries = both
    batch.update.entries = unpack_entries(entries)
    return batch


def _send_backlog(connection: Connection, starts: Offsets, ends: Offsets, pipe: Pipe) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_rarely()
    unsent: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as sender, suppress(BrokenPipeError):
        for batch in _batches(connection, starts, ends):
            unsent.append(sender.submit(pipe.send_bytes, _packed(batch)))
            if len(unsent) > _BATCHES_AHEAD:
                unsent.popleft().result()


def _batches(connection: Connection, starts: Offsets, ends: Offsets) -> Iterator[BacklogBatch]:
    topics = connection.topics
    with suppress(FdrstreamError, KafkaException):
        for partition in sorted({partition for _, partition in starts}):
            outputs = [place for topic in topics.outputs if (place := (topic, partition)) in starts]
            yield from _record_batches(connection, {place: starts[place] for place in outputs}, ends)
            if (changelog := (topics.changelog, partition)) in starts:
                with suppress(NotAllowed):
                    yield from _state_batches(connection, changelog, starts[changelog], ends)


def _record_batches(connection: Connection, starts: Offsets, ends: Offsets) -> Iterator[BacklogBatch]:
    topics = [_entries_in(connection, place, start, ends) for place, start in starts.items()]
    in_order = merge(*topics, key=attrgetter("record.offset"))
    while entries := one_page_of(in_order, size_of=lambda entry: len(entry.packed), page_bytes=BATCH_BYTES):
        update = ModelUpdate()
        update.entries = entries
        last = {each.record.topic: each for each in entries}
        reached = {(connection.topics.named(topic), each.partition): each.offset + 1 for topic, each in last.items()}
        yield BacklogBatch(update, reached)


def _entries_in(connection: Connection, place: TopicAndPartition, start: int, ends: Offsets) -> Iterator[Entry]:
    reader = OutputReader(connection, on_unreadable=skip)
    topic = short_name_of(place[0])
    with closing(read(connection, starts={place: start}, ends=ends)) as messages:
        for message in messages:
            entry = entry_of(message, reader)
            if entry is None or entry.record.topic != topic:
                return
            yield entry


def _state_batches(
    connection: Connection, place: TopicAndPartition, start: int, ends: Offsets
) -> Iterator[BacklogBatch]:
    in_order = read(connection, starts={place: start}, ends=ends)
    while messages := one_page_of(
        in_order, size_of=lambda message: len(message.value() or b""), page_bytes=BATCH_BYTES
    ):
        update = ModelUpdate()
        for message in messages:
            update.take_state(message)
        yield BacklogBatch(update, reached={place: messages[-1].offset() + 1})
