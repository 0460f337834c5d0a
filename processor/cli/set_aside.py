from __future__ import annotations

import time
from contextlib import closing
from typing import TYPE_CHECKING

import click

from processor.cli.accept_options import input_place
from processor.cli.options import kafka_options
from processor.cli.output import say
from processor.common.errors import FdrstreamError

if TYPE_CHECKING:
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import Connection


def _processed(cluster: Cluster, partition: int) -> int:
    from processor.cluster.position import committed_positions

    position = committed_positions(cluster, [partition]).get(partition)
    return position.offset if position else 0


def _check_is_next(cluster: Cluster, partition: int, offset: int) -> None:
    from processor.cluster.input_reading import read_input

    source = (cluster.topics.events, partition)
    start = max(_processed(cluster, partition), cluster.beginnings([source])[source])
    with closing(read_input(cluster.connection, starts={source: start}, ends=cluster.ends([source]))) as messages:
        waiting = next(messages, None)
    if offset < start:
        raise FdrstreamError(
            f"offset {offset} of partition {partition} has already been answered, and its answer stands"
        )
    if waiting is None or waiting.offset() != offset:
        found = "no input waits there" if waiting is None else f"its next input is at offset {waiting.offset()}"
        raise FdrstreamError(f"partition {partition} is not paused at offset {offset}: {found}; see the worker's log")


def _was_set_aside(cluster: Cluster, partition: int, offset: int, notices_from: int) -> bool:
    from processor.cluster.output_reader import OutputReader, skip
    from processor.cluster.reading import read
    from processor.engine.records import Notice
    from processor.wire.carried_refusals import SET_ASIDE

    source = (cluster.topics.notices, partition)
    messages = read(cluster.connection, starts={source: notices_from}, ends=cluster.settled_ends([source]))
    records = OutputReader(cluster.connection, on_unreadable=skip).records_in(messages)
    return any(isinstance(each, Notice) and (each.offset, each.code) == (offset, SET_ASIDE) for each in records)


@click.command("set-aside")
@click.argument("place", metavar="PARTITION:OFFSET")
@click.option("--wait", type=click.FloatRange(0, 3600), default=20.0, help="Seconds to wait for the worker.")
@kafka_options
def command(place: str, wait: float, connection: Connection) -> None:
    """Skip the one input at which a partition is paused.

    The worker's log, its /readyz and the metric fdrstream_paused name it. It gets a notice, stays in the log, and is
    listed by every audit. A worker skips only an input that it cannot answer.
    """
    from processor.cluster.admin import Cluster
    from processor.cluster.control_records import request_set_aside

    partition, offset = input_place(place, what="set-aside")
    cluster = Cluster(connection)
    topics = connection.topics
    partitions = cluster.wait_for(topics.events, topics.notices, topics.changelog)
    if partition >= partitions:
        raise FdrstreamError(f"{topics.events} has only the partitions 0 to {partitions - 1}")
    notices = (topics.notices, partition)
    notices_from = cluster.ends([notices])[notices]
    _check_is_next(cluster, partition, offset)
    request_set_aside(cluster, partition, offset, partitions=partitions)
    deadline = time.monotonic() + wait
    while _processed(cluster, partition) <= offset:
        if time.monotonic() > deadline:
            say("the request is stored, and no worker has taken it up yet; one will, if it cannot answer that input")
            return
        time.sleep(0.3)
    if _was_set_aside(cluster, partition, offset, notices_from=notices_from):
        say(f"offset {offset} is set aside, and partition {partition} goes on")
    else:
        say(f"partition {partition} is past offset {offset}; `fdrstream tail` shows how it was answered")
