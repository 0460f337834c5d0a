from __future__ import annotations

from typing import TYPE_CHECKING

import click

from processor.cli.options import history_options, kafka_options, procedure_options
from processor.cli.output import say
from processor.text import counted

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.engine.events import Configuration
    from processor.history.options import ReadOptions


@click.command("publish")
@click.argument("file")
@procedure_options
@history_options
@kafka_options
def command(file: str, configuration: Configuration | None, reading: ReadOptions, connection: Connection) -> None:
    """Send a file's events to Kafka.

    FILE is a history (CSV or .xlsx), events as JSON Lines, or - for standard input. Sending a file again is safe.
    """
    from processor.cluster.admin import Cluster
    from processor.cluster.sending import Sender
    from processor.history.source import inputs_of, open_source
    from processor.wire.headers import headers_for

    with open_source(file, reading) as source:
        inputs = inputs_of(source, configuration)
        sender = Sender(Cluster(connection))
        try:
            for event, data in inputs:
                sender.send(event.stream, data, headers_for(event))
        finally:
            sender.flush()
    say(f"published {counted(sender.sent, 'event')} to {connection.topics.events}")
