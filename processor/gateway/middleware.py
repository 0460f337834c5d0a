"""What every request passes first: who asks, and how a refusal looks."""

import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any, Final, cast

from aiohttp import web
from aiohttp.typedefs import Middleware
from msgspec import json

from processor.gateway.backend import Backend
from processor.gateway.http_metrics import GatewayMetrics
from processor.gateway.identity import Caller, identify
from processor.gateway.limits import LARGE_ANSWER_BYTES
from processor.gateway.problems import Problem
from processor.gateway.slow_clients import TimedConnection

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

log: Final = logging.getLogger("fdrstream")
# aiohttp takes plain text for a key until 3.14, and warns of it from then on.
CALLER: Final[Any] = web.RequestKey("caller", Caller) if hasattr(web, "RequestKey") else "caller"
PAGE: Final = "page"  # Begins the name of each route that asks for a token by itself, with a form.
_POLICY: Final = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)
_HEADERS: Final = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def reply(body: object, status: int = 200) -> web.Response:
    return web.Response(body=json.encode(body), status=status, content_type="application/json")


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    if request.match_info.route.name == "static":
        response.headers["Cache-Control"] = "no-cache"


def _from_routing(refusal: web.HTTPException) -> Problem:
    if isinstance(refusal, web.HTTPMethodNotAllowed):
        return Problem("method-not-allowed", f"this address takes {', '.join(sorted(refusal.allowed_methods))}")
    slashes = "a / in a name is %2F, which a proxy must pass on as it is"
    return Problem("not-found", f"there is no such address; /v1/openapi.json lists them, and {slashes}")


def _refusal(request: web.Request, problem: Problem) -> web.Response:
    """The older API has its own form."""
    return problem.response() if request.path.startswith("/v1") else reply({"error": problem.detail}, problem.status)


def _size_of(response: web.StreamResponse) -> int:
    return len(response.body) if isinstance(response, web.Response) and isinstance(response.body, bytes) else 0


def guard(backend: Backend, metrics: GatewayMetrics) -> Middleware:
    def is_open(route: str) -> bool:
        if route == "static":  # The form that asks for a token needs its style.
            return backend.options.tokens is not None
        return route in ("healthz", "readyz", "readyz-reads") or route.startswith(PAGE)

    async def answer(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if not is_open(request.match_info.route.name or ""):
                request[CALLER] = identify(request, backend)
            response = await handler(request)
            if request.method == "GET" and (size := _size_of(response)) > LARGE_ANSWER_BYTES:
                with backend.unsent.taken(size):
                    await response.prepare(request)
                    await response.write_eof()
                cast(web.Response, response).body = None  # An idle connection holds on to its last answer.
            return response
        except Problem as problem:
            if request.writer.output_size:
                raise ConnectionError(problem.detail) from None  # So that no part passes for the whole.
            return _refusal(request, problem)
        except web.HTTPException as refusal:
            response = _refusal(request, _from_routing(refusal))
            response.headers.update({name: value for name, value in refusal.headers.items() if name == "Allow"})
            return response
        except ConnectionError:
            raise
        except Exception:
            log.exception("a request to the route %s failed", request.match_info.route.name)
            if request.writer.output_size:
                raise  # The connection is cut, so that nobody takes a part of the answer for the whole.
            return _refusal(request, Problem("internal", "the gateway failed; its log says why"))

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = cast(TimedConnection, request.protocol)
        connection.begin_request()
        began = time.perf_counter()
        try:
            response = await answer(request, handler)
        finally:
            connection.end_request()
        metrics.count(request.match_info.route.name or "other", response.status, seconds=time.perf_counter() - began)
        return response

    return guarded
