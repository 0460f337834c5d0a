from __future__ import annotations

import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from processor.cli.options import PORT, group, kafka_options, option
from processor.cli.output import say
from processor.common.errors import FdrstreamError

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.gateway.backend import GatewayOptions
    from processor.gateway.proxy_sign_on import ProxySignOn

DEFAULT_PORT = 8050
_TICKS_BETWEEN_TRIMS = 20


def serve(connection: Connection, options: GatewayOptions, name: str, log_format: str = "text") -> None:
    from processor.cluster.admin import Cluster
    from processor.common.memory import share_one_heap, trim_heap
    from processor.gateway.server import serving
    from processor.worker.logs import configure_logs

    share_one_heap()
    configure_logs(log_format, "info")
    with suppress(KeyboardInterrupt), serving(Cluster(connection), options) as served:
        say(f"the {name} is at {served.address}" + ("?token=TOKEN" if options.tokens else ""))
        for tick in count(1):
            served.backend.check()
            if tick % _TICKS_BETWEEN_TRIMS == 0:
                trim_heap()
            time.sleep(0.5)


allow_forwarded_option = option(
    "--allow-forwarded", is_flag=True, help="With no tokens: take requests from a proxy, which must check who asks."
)


def _sign_on(user_header: str | None, groups_header: str | None, proxy_secret_file: str | None) -> ProxySignOn | None:
    from processor.cluster.connection import read_secret
    from processor.gateway.proxy_sign_on import ProxySignOn

    if user_header and groups_header and proxy_secret_file:
        return ProxySignOn(user_header, groups_header, secret=read_secret(proxy_secret_file).strip())
    if user_header or groups_header or proxy_secret_file:
        raise FdrstreamError("sign-on through a proxy needs --user-header, --groups-header and --proxy-secret-file")
    return None


_sign_on_options = group(
    "sign_on",
    _sign_on,
    [
        option("--user-header", metavar="NAME", help="The header in which a proxy names the person who asks."),
        option("--groups-header", metavar="NAME", help="The header with their groups, between commas."),
        option("--proxy-secret-file", metavar="FILE", help="What that proxy sends as X-Fdrstream-Proxy-Secret."),
    ],
)


@click.command("gateway")
@option("--port", envvar="FDRSTREAM_GATEWAY_PORT", type=PORT, default=DEFAULT_PORT)
@option("--host", envvar="FDRSTREAM_GATEWAY_HOST", default="127.0.0.1", help="Any address but loopback needs tokens.")
@option("--tokens-file", metavar="FILE", help="Each line is TOKEN read|write|admin STREAM-GLOB [NAME].")
@option("--require-admin", is_flag=True, help="Only the admin right may configure a stream, or open one.")
@_sign_on_options
@option(
    "--data",
    envvar="FDRSTREAM_GATEWAY_DATA",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the read model here, so that a restart goes on where it stopped.",
)
@option("--only-configured-streams", is_flag=True, help="Refuse experiments in a stream that does not exist yet.")
@option(
    "--timeout",
    envvar="FDRSTREAM_GATEWAY_TIMEOUT",
    type=click.FloatRange(1, 300),
    default=10.0,
    help="Seconds that a write waits for its answer.",
)
@allow_forwarded_option
@option("--log-format", type=click.Choice(["text", "json"]), default="text")
@kafka_options
def command(host: str, tokens_file: str | None, log_format: str, connection: Connection, **settings: Any) -> None:
    """Serve the HTTP API and the pages."""
    from processor.gateway.access import TokensFile, is_loopback
    from processor.gateway.backend import GatewayOptions

    if tokens_file is None and not is_loopback(host):
        raise FdrstreamError(f"serving on {host} needs tokens; pass --tokens-file")
    if tokens_file is None and (settings["require_admin"] or settings["sign_on"]):
        raise FdrstreamError("--require-admin and --user-header need --tokens-file, which says who has which right")
    tokens = None if tokens_file is None else TokensFile(tokens_file)
    serve(connection, GatewayOptions(host=host, tokens=tokens, **settings), name="gateway", log_format=log_format)
