from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

import click

from processor.cli.options import kafka_options
from processor.cli.output import print_json, warn
from processor.cluster.topics import OUTPUTS
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import Connection
    from processor.cluster.offsets import Offsets, TopicAndPartition
    from processor.cluster.reading import Message


def _warn_of_lost_beginnings(beginnings: Offsets) -> None:
    if gone := sorted(source for source, beginning in beginnings.items() if beginning):
        warn(f"the beginning of {gone[0][0]} is gone in partitions {[number for _, number in gone]}")


def _following(cluster: Cluster, starts: Offsets) -> Iterator[Message]:
    from processor.cluster.following import follow

    for fetched in follow(cluster.connection, starts):
        yield from fetched.messages
        sys.stdout.flush()


def _following_input(cluster: Cluster, starts: Offsets) -> Iterator[Message]:
    from processor.cluster.input_reading import follow_input

    for messages in follow_input(cluster.connection, starts, ends=None):
        yield from messages
        sys.stdout.flush()


def _messages(cluster: Cluster, topic_partitions: list[TopicAndPartition], follow: bool) -> Iterator[Message]:
    from processor.cluster.reading import read

    beginnings = cluster.beginnings(topic_partitions)
    _warn_of_lost_beginnings(beginnings)
    if follow:
        return _following(cluster, beginnings)
    ends, still_open = cluster.settle(topic_partitions)
    for transaction in still_open:  # A worker's own, as a rule, with nothing committed behind it.
        warn(str(transaction))
    return read(cluster.connection, starts=beginnings, ends=ends)


def _event_lines(cluster: Cluster, partitions: int, stream: str | None, follow: bool) -> Iterable[bytes]:
    from processor.cluster.input_log import InputLog
    from processor.wire.export import export_input

    log = InputLog(cluster, partitions, stream)
    _warn_of_lost_beginnings(log.beginnings)
    if log.unreadable_records:
        unreadable = counted(log.unreadable_records, "published record")
        warn(f"cannot read {unreadable}, so an old input may replay under a later revision; check --schema-registry")
    for each in log.among(_following_input(cluster, log.starts())) if follow else log.whole():
        yield export_input(each.event, each.data, headers=each.headers)


def _record_lines(cluster: Cluster, topic: str, partitions: int, stream: str | None, follow: bool) -> Iterable[bytes]:
    from processor.cluster.offsets import partitions_of
    from processor.cluster.output_reader import OutputReader
    from processor.wire.record_codec import to_json

    reader = OutputReader(cluster.connection, on_unreadable=lambda unreadable: warn(f"skipping {unreadable}"))
    key = stream and stream.encode(errors="replace")
    messages = _messages(cluster, partitions_of([topic], range(partitions)), follow)
    return map(to_json, reader.records_in(message for message in messages if key in (None, message.key())))


@click.command("tail")
@click.argument("topic", type=click.Choice(["events", *OUTPUTS]))
@click.option("--follow/--no-follow", default=True, help="Keep waiting for more.")
@click.option("--stream", metavar="NAME", help="Only this stream.")
@kafka_options
def command(topic: str, follow: bool, stream: str | None, connection: Connection) -> None:
    """Print committed records as JSON Lines, from the beginning.

    `run` on the output of `tail events` gives the decisions that were published.
    """
    from processor.cluster.admin import Cluster
    from processor.cluster.sending import TOPIC_WAIT_SECONDS

    cluster = Cluster(connection)
    name = connection.topics.named(topic)
    partitions = cluster.wait_for(name, seconds=TOPIC_WAIT_SECONDS if follow else 0)
    if topic == "events":
        lines = _event_lines(cluster, partitions, stream, follow=follow)
    else:
        lines = _record_lines(cluster, topic=name, partitions=partitions, stream=stream, follow=follow)
    with suppress(KeyboardInterrupt) if follow else nullcontext():  # Ctrl-C is how following ends.
        for line in lines:
            print_json(line)
