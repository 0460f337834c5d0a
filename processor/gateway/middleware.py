"""What every request passes first: who asks, and how a refusal looks."""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Final, cast

from aiohttp import HttpVersion11, web
from aiohttp.typedefs import Middleware
from msgspec import json

from processor.gateway.access import ALL_RIGHTS, Rights, is_loopback
from processor.gateway.backend import Backend, GatewayOptions
from processor.gateway.http_metrics import GatewayMetrics
from processor.gateway.limits import LARGE_ANSWER_BYTES
from processor.gateway.problems import Problem
from processor.gateway.slow_clients import TimedConnection
from processor.gateway.stream_patterns import NOTHING

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

log: Final = logging.getLogger("fdrstream")
# aiohttp takes plain text for a key until 3.14, and warns of it from then on.
RIGHTS: Final[Any] = web.RequestKey("rights", Rights) if hasattr(web, "RequestKey") else "rights"
COOKIE: Final = "fdrstream-token"
PAGE: Final = "page"  # Begins the name of each route that asks for a token by itself, with a form.
_ADDED_BY_PROXIES: Final = ("Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP")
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


def rights_of(request: web.Request, options: GatewayOptions) -> Rights:
    tokens = options.tokens
    if tokens is None:
        if not options.allow_forwarded:
            _check_not_forwarded(request)
        _check_local(request)
        return ALL_RIGHTS
    header = request.headers.get("Authorization", "")
    scheme, _, token = header.partition(" ")
    if rights := tokens.rights_of(token.strip() if scheme.lower() == "bearer" else header):
        return rights
    # A browser sends its cookie unasked, so that must never spend a budget.
    if rights := tokens.rights_of(request.cookies.get(COOKIE, "")):
        return rights._replace(write=NOTHING)
    raise Problem("unauthorized", "send the token as a bearer token, or open /?token=TOKEN")


def _check_not_forwarded(request: web.Request) -> None:
    """By default nginx adds no header and rewrites Host. It shows only by speaking HTTP/1.0."""
    if request.version < HttpVersion11 or any(name in request.headers for name in _ADDED_BY_PROXIES):
        remedy = "give the server tokens, or if the proxy checks who asks, --allow-forwarded"
        raise Problem("forbidden", f"without tokens, the server takes no request through a proxy; {remedy}")


def _check_local(request: web.Request) -> None:
    """Otherwise any web site could read this one by pointing a name of its own at 127.0.0.1, or write to it."""
    host = None
    with suppress(ValueError):
        host = request.url.host
    if not is_loopback(host):
        raise Problem("forbidden", "without a token, the server answers only to localhost")
    origin = request.headers.get("Origin")
    if request.method not in ("GET", "HEAD") and origin not in (None, f"{request.scheme}://{request.host}"):
        raise Problem("forbidden", "without a token, the server takes no request from another site's page")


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
                request[RIGHTS] = rights_of(request, backend.options)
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
