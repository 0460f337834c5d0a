from __future__ import annotations

import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from processor.cli.broker import data_option, embedded_broker
from processor.cli.options import PORT, kafka_options, option
from processor.common.errors import FdrstreamError

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.worker.protocol import WorkerOptions


def _serve(options: WorkerOptions, processes: int, web_host: str, web_port: int, data: Path | None) -> None:
    from processor.cluster.admin import Cluster
    from processor.worker.logs import log
    from processor.worker.supervisor import Supervisor
    from processor.worker.web import serving

    connection = options.connection
    supervisor = Supervisor(options, processes)
    broker = None
    if registry := connection.registry():
        registry.check_login()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if web_port:
            stack.enter_context(serving(web_host, web_port, supervisor.children))
        if click.get_current_context().params["brokers"] is None:
            broker = stack.enter_context(embedded_broker(int(connection.brokers.rpartition(":")[2]), data))
            log.info("the embedded Kafka is at %s, with its data in %s", broker.address, broker.folder)
        Cluster(connection)  # A wrong address or password is a mistake now. Later it would be an outage.
        stack.enter_context(supervisor)
        while True:
            supervisor.poll()
            if broker:
                broker.check()
            time.sleep(0.05)


@click.command("worker")
@option("--web-port", type=PORT, default=6066, help="Serves /healthz, /readyz and /metrics. 0 turns it off.")
@option("--web-host", default="127.0.0.1", metavar="ADDRESS")
@option("--partitions", type=click.IntRange(1, 1000), help="For new topics; it can never change. Default: 8.")
@option(
    "--replication", type=click.IntRange(1, 9), help="For new topics. Default: 3, or the number of brokers if less."
)
@option("--processes", type=click.IntRange(1, 256), default=1, help="Worker processes, one for each core to use.")
@option("--output-format", type=click.Choice(["avro", "json"]), default="avro")
@option(
    "--stall-timeout",
    type=click.FloatRange(1, 86_400),
    default=60.0,
    help="Seconds without progress until /readyz fails.",
)
@option(
    "--session-timeout",
    type=click.FloatRange(2, 300),
    default=6.0,
    help="Seconds until a silent worker's partitions move.",
)
@click.option("--accept-lost-input", is_flag=True, help="Go on although unread input was deleted.")
@option("--log-format", type=click.Choice(["text", "json"]), default="text")
@option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info")
@data_option
@kafka_options
def command(
    web_port: int, web_host: str, processes: int, data: Path | None, connection: Connection, **settings: Any
) -> None:
    """Run the processor, creating its topics.

    With no --brokers it starts the embedded Kafka too, at the address that the other commands default to.
    """
    from processor.worker.logs import configure_logs, log
    from processor.worker.protocol import EXIT_STOP, WorkerOptions

    options = WorkerOptions(connection, **settings)
    configure_logs(options.log_format, options.log_level)
    try:
        _serve(options, processes, web_host, web_port=web_port, data=data)
    except FdrstreamError as error:
        if options.log_format != "json":
            raise
        log.critical("%s", error)
        sys.exit(EXIT_STOP)
