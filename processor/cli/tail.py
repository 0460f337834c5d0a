from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from processor.cli.options import kafka_options
from processor.cli.output import print_json, warn

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.cluster.reading import Message


def _event_lines(connection: Connection, partitions: int, stream: str | None) -> Callable[[Message], bytes | None]:
    from processor.cluster.partitioner import partition_for
    from processor.wire.events import decode_event
    from processor.wire.export import export_input

    registry = connection.registry()

    def line(message: Message) -> bytes | None:
        event = decode_event(message.value(), registry)
        misplaced = event.stream is not None and partition_for(event.stream, partitions) != message.partition()
        return None if misplaced or stream not in (None, event.stream) else export_input(event, message.value())

    return line


def _record_lines(connection: Connection, stream: str | None) -> Callable[[Message], bytes | None]:
    from processor.wire.payload import Malformed
    from processor.wire.records import decode_record, to_json

    registry = connection.registry()

    def line(message: Message) -> bytes | None:
        try:
            record = decode_record(message.value(), registry)
        except Malformed as problem:
            warn(f"skipping {message.topic()} partition {message.partition()}, offset {message.offset()}: {problem}")
            return None
        return to_json(record) if stream in (None, record.stream) else None

    return line


@click.command("tail")
@click.argument("topic", type=click.Choice(["events", "levels", "decisions", "notices"]))
@click.option("--follow/--no-follow", default=True, help="Keep waiting for more.")
@click.option("--stream", metavar="NAME", help="Only this stream.")
@kafka_options
def command(topic: str, follow: bool, stream: str | None, connection: Connection) -> None:
    """Print committed records as JSON Lines, from the beginning.

    `run` on the output of `tail events` gives the decisions that were published.
    """
    from processor.cluster import reading
    from processor.cluster.admin import Cluster
    from processor.cluster.partitioner import partition_for
    from processor.cluster.sending import TOPIC_WAIT_SECONDS

    cluster, name = Cluster(connection), getattr(connection.topics, topic)
    partitions = cluster.wait_for(name, seconds=TOPIC_WAIT_SECONDS if follow else 0)
    places = [
        (name, number) for number in (range(partitions) if stream is None else [partition_for(stream, partitions)])
    ]
    line_of = _event_lines(connection, partitions, stream) if topic == "events" else _record_lines(connection, stream)
    beginnings = cluster.beginnings(places)
    if gone := [number for (_, number), beginning in beginnings.items() if beginning]:
        warn(f"the beginning of {name} is gone in partitions {sorted(gone)}")

    def show(messages: Iterable[Message]) -> None:
        for line in filter(None, map(line_of, messages)):
            print_json(line)
        sys.stdout.flush()

    if not follow:
        return show(reading.read_all(cluster, places))
    with suppress(KeyboardInterrupt):
        for messages in reading.follow(connection, beginnings):
            show(messages)
    return None
