from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import click

from processor.cli.options import PORT, kafka_options, option
from processor.cli.output import say

if TYPE_CHECKING:
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import Connection

DEFAULT_PORT = 8050


@contextmanager
def dashboard(cluster: Cluster, host: str, port: int, token: str | None = None) -> Iterator[str]:
    from processor.gateway.output_reader import OutputReader
    from processor.gateway.read_model import ReadModel
    from processor.gateway.server import serving

    model = ReadModel()
    reader = OutputReader(cluster, model)
    with serving(model, host, port, token) as address:
        reader.start()
        try:
            yield address
        finally:
            reader.stop()


@click.command("dashboard")
@option("--port", envvar="FDRSTREAM_DASHBOARD_PORT", type=PORT, default=DEFAULT_PORT)
@option(
    "--host", envvar="FDRSTREAM_DASHBOARD_HOST", default="127.0.0.1", help="Any address but loopback needs a token."
)
@option(
    "--token-file", envvar="FDRSTREAM_DASHBOARD_TOKEN_FILE", metavar="FILE", help="Or set FDRSTREAM_DASHBOARD_TOKEN."
)
@kafka_options
def command(port: int, host: str, token_file: str | None, connection: Connection) -> None:
    """Serve a live page and its JSON API, from the output topics."""
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import read_secret
    from processor.gateway.server import check_exposure

    token = read_secret(token_file) if token_file else os.environ.get("FDRSTREAM_DASHBOARD_TOKEN")
    check_exposure(host, token)
    with suppress(KeyboardInterrupt), dashboard(Cluster(connection), host, port, token=token) as address:
        say(f"the dashboard is at {address}" + ("?token=TOKEN" if token else ""))
        while True:
            time.sleep(60)
