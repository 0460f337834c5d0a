"""The whole server, in a background thread."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from processor.cluster.admin import Cluster
from processor.common.errors import FdrstreamError
from processor.gateway.backend import Backend, GatewayOptions
from processor.gateway.http_metrics import GatewayMetrics
from processor.gateway.legacy_api import LegacyApi
from processor.gateway.limits import MAX_CONNECTIONS
from processor.gateway.middleware import CALLER, add_headers, guard, reply
from processor.gateway.pages.page_routes import add_pages
from processor.gateway.problems import Problem
from processor.gateway.slow_clients import TimedConnection
from processor.gateway.v1.routes import add_routes
from processor.wire.event_codec import MAX_EVENT_BYTES


class Served(NamedTuple):
    address: str
    backend: Backend


def _readiness(problem: str | None) -> web.Response:
    return reply({"ok": problem is None, "problem": problem}, status=503 if problem else 200)


def build_app(backend: Backend) -> web.Application:
    metrics = GatewayMetrics(backend)

    async def healthz(request: web.Request) -> web.Response:
        return reply({"ok": backend.is_alive}, status=200 if backend.is_alive else 503)

    async def readyz(request: web.Request) -> web.Response:
        return _readiness(backend.trouble or backend.own_trouble)

    async def can_read(request: web.Request) -> web.Response:
        """For a load balancer. An outage of Kafka hits all gateways alike, and they go on serving reads."""
        return _readiness(backend.own_trouble)

    async def scrape(request: web.Request) -> web.Response:
        if not request[CALLER].rights.read.is_whole:
            raise Problem("forbidden", "the metrics count every stream's requests, so they need a token for *")
        return web.Response(body=metrics.text(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    app = web.Application(middlewares=[guard(backend, metrics)], client_max_size=2 * MAX_EVENT_BYTES)
    app.on_response_prepare.append(add_headers)
    app.router.add_get("/healthz", healthz, name="healthz")
    app.router.add_get("/readyz", readyz, name="readyz")
    app.router.add_get("/readyz/reads", can_read, name="readyz-reads")
    app.router.add_get("/metrics", scrape, name="metrics")
    add_pages(app.router, backend)
    LegacyApi(backend).add_to(app.router)
    add_routes(app.router, backend)
    return app


def _allow_enough_open_files() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 2 * MAX_CONNECTIONS
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard))


async def _listen(runner: web.AppRunner, host: str, port: int) -> asyncio.Server:
    await runner.setup()
    server = runner.server
    assert server
    open_ones: set[TimedConnection] = set()
    try:
        loop = asyncio.get_running_loop()
        return await loop.create_server(lambda: TimedConnection(server, open_ones), host, port, backlog=1024)
    except (OSError, UnicodeError):
        raise FdrstreamError(f"cannot serve on {host}:{port}: it is taken or not ours; choose another --port") from None


@contextmanager
def serving(cluster: Cluster, options: GatewayOptions) -> Iterator[Served]:
    _allow_enough_open_files()
    with ExitStack() as stack:
        loop = asyncio.new_event_loop()
        stack.callback(loop.close)
        backend = Backend(cluster, options, loop)
        stack.callback(backend.close)
        # At the end, requests that are under way are answered. A caller that hangs up frees its place at once.
        runner = web.AppRunner(build_app(backend), shutdown_timeout=options.timeout + 1, handler_cancellation=True)
        stack.callback(lambda: loop.run_until_complete(runner.cleanup()))
        listener = loop.run_until_complete(_listen(runner, options.host, options.port))
        stack.callback(listener.close)
        stack.callback(backend.begin_to_stop)
        backend.start()
        thread = threading.Thread(target=loop.run_forever, daemon=True, name="fdrstream-http")
        thread.start()
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        host = f"[{options.host}]" if ":" in options.host else options.host
        yield Served(address=f"http://{host}:{listener.sockets[0].getsockname()[1]}/", backend=backend)
