from __future__ import annotations

import socket
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from processor.cli.broker import data_option, embedded_broker
from processor.cli.gateway import DEFAULT_PORT
from processor.cli.options import PORT
from processor.cli.output import say
from processor.common.errors import FdrstreamError

_WELCOME = """
fdrstream is up. The pages are at {address} and Kafka is at {brokers}. Start an experiment:

curl -X PUT {address}v1/streams/checkout/experiments/buy-button -H 'Content-Type: application/json' -d '{body}'

The data is kept in {folder}. Ctrl-C stops everything."""


def _check_free(port: int, flag: str) -> None:
    """Before the broker's start, which takes a while."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        raise FdrstreamError(f"port {port} is taken; choose another with {flag}") from None


@click.command("up")
@click.option("--port", type=PORT, default=DEFAULT_PORT, help="The gateway's port.")
@click.option("--broker-port", type=PORT, default=9092)
@data_option
def command(port: int, broker_port: int, data: Path | None) -> None:
    """For a trial: run the embedded Kafka, a worker and the gateway, on loopback."""
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import Connection
    from processor.gateway.backend import GatewayOptions
    from processor.gateway.server import serving
    from processor.worker.logs import configure_logs
    from processor.worker.protocol import WorkerOptions
    from processor.worker.supervisor import Supervisor

    _check_free(port, flag="--port")
    _check_free(broker_port, flag="--broker-port")
    configure_logs("text", "warning")
    say("Starting Apache Kafka, a worker and the gateway…")
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        broker = stack.enter_context(embedded_broker(broker_port, data))
        cluster = Cluster(Connection(broker.address))
        cluster.create_topics()
        workers = stack.enter_context(Supervisor(WorkerOptions(cluster.connection, log_level="warning")))
        served = stack.enter_context(serving(cluster, GatewayOptions(port=port, data=broker.folder / "gateway")))
        is_announced = False
        while True:
            workers.poll()
            broker.check()
            served.backend.check()
            if not is_announced and workers.children[0].ready and served.backend.has_caught_up:
                body = '{"goals": {"purchase": "increase"}, "sequential": {"max_count": 30000}}'
                print(
                    _WELCOME.format(address=served.address, brokers=broker.address, body=body, folder=broker.folder),
                    flush=True,
                )
                is_announced = True
            time.sleep(0.1)
