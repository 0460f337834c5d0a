from __future__ import annotations

import os
from typing import TYPE_CHECKING

import click

from processor.cli.gateway import DEFAULT_PORT, allow_forwarded_option, serve
from processor.cli.options import PORT, kafka_options, option
from processor.common.errors import FdrstreamError

if TYPE_CHECKING:
    from processor.cluster.connection import Connection


@click.command("dashboard")
@option("--port", envvar="FDRSTREAM_DASHBOARD_PORT", type=PORT, default=DEFAULT_PORT)
@option(
    "--host", envvar="FDRSTREAM_DASHBOARD_HOST", default="127.0.0.1", help="Any address but loopback needs a token."
)
@option(
    "--token-file", envvar="FDRSTREAM_DASHBOARD_TOKEN_FILE", metavar="FILE", help="Or set FDRSTREAM_DASHBOARD_TOKEN."
)
@allow_forwarded_option
@kafka_options
def command(port: int, host: str, token_file: str | None, allow_forwarded: bool, connection: Connection) -> None:
    """Serve a live page and its JSON API: the gateway, with no way to write."""
    from processor.cluster.connection import read_secret
    from processor.gateway.access import Tokens, is_loopback
    from processor.gateway.backend import GatewayOptions

    token = read_secret(token_file) if token_file else os.environ.get("FDRSTREAM_DASHBOARD_TOKEN")
    if not token and not is_loopback(host):
        raise FdrstreamError(f"serving on {host} needs a token; set FDRSTREAM_DASHBOARD_TOKEN or pass --token-file")
    tokens = Tokens.for_dashboard(token) if token else None
    options = GatewayOptions(host=host, port=port, tokens=tokens, writes=False, allow_forwarded=allow_forwarded)
    serve(connection, options, name="dashboard")
