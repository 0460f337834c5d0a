"""The page and its JSON API."""

import asyncio
import hmac
import ipaddress
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final

from aiohttp import web
from aiohttp.typedefs import Middleware
from msgspec import json

from processor.errors import FdrstreamError
from processor.gateway.read_model import ReadModel

STATIC: Final = Path(__file__).with_name("static")
DEFAULT_PAGE: Final = 50
MAX_PAGE: Final = 500
MIN_TOKEN_LENGTH: Final = 16
_COOKIE: Final = "fdrstream-token"
_HEADERS: Final = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def check_exposure(host: str, token: str | None) -> None:
    if not token and not is_loopback(host):
        raise FdrstreamError(f"serving on {host} needs a token; set FDRSTREAM_DASHBOARD_TOKEN or pass --token-file")
    if token and len(token) < MIN_TOKEN_LENGTH:
        raise FdrstreamError(f"the dashboard's token must have at least {MIN_TOKEN_LENGTH} characters")


def _reply(body: object, status: int = 200) -> web.Response:
    return web.Response(body=json.encode(body), status=status, content_type="application/json")


def _guard(token: str | None) -> Middleware:
    def is_token(given: str) -> bool:
        return hmac.compare_digest(given.encode(errors="replace"), (token or "").encode())

    def has_token(request: web.Request) -> bool:
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        return is_token(bearer) or is_token(request.cookies.get(_COOKIE, ""))

    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path == "/healthz":
            return await handler(request)
        if not token:
            # Otherwise any web site could read this one, by pointing a name of its own at 127.0.0.1.
            if not is_loopback(request.url.host):
                return _reply({"error": "without a token, the dashboard answers only to localhost"}, status=403)
        elif request.path == "/" and is_token(request.query.get("token", "")):
            redirect = web.Response(status=303, headers={"Location": "./"})
            redirect.set_cookie(_COOKIE, token, httponly=True, samesite="Lax")
            return redirect
        elif not has_token(request):
            return _reply({"error": "send the token as a bearer token, or open /?token=TOKEN"}, status=401)
        return await handler(request)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            response = await admit(request, handler)
        except web.HTTPException as refusal:
            response = _reply({"error": refusal.text}, refusal.status)
        response.headers.update(_HEADERS)
        return response

    return guard


def _paging(request: web.Request) -> dict[str, int]:
    offset = request.query.get("offset", "0")
    limit = request.query.get("limit", str(DEFAULT_PAGE))
    if not all(value.isdecimal() and len(value) < 12 for value in (offset, limit)) or not 1 <= int(limit) <= MAX_PAGE:
        raise web.HTTPBadRequest(text=f"offset must be a whole number, and limit one from 1 to {MAX_PAGE}")
    return {"offset": int(offset), "limit": int(limit)}


def build_app(model: ReadModel, token: str | None) -> web.Application:
    def api(query: Callable[[web.Request], object]) -> Handler:
        async def handler(request: web.Request) -> web.Response:
            found = await asyncio.to_thread(query, request)
            return _reply({"error": "there is no such stream"}, status=404) if found is None else _reply(found)

        return handler

    def streams(request: web.Request) -> object:
        return model.streams(search=request.query.get("q", ""), **_paging(request))

    def stream(request: web.Request) -> object:
        return model.stream(request.query.get("stream", ""))

    def experiments(request: web.Request) -> object:
        return model.experiments(
            stream=request.query.get("stream"),
            status=request.query.get("status"),
            search=request.query.get("q", ""),
            **_paging(request),
        )

    def notices(request: web.Request) -> object:
        return model.notices(stream=request.query.get("stream"), **_paging(request))

    async def page(request: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html")

    app = web.Application(middlewares=[_guard(token)])
    app.router.add_get("/", page)
    app.router.add_static("/static", STATIC)
    app.router.add_get("/healthz", api(lambda request: {"ok": True}))
    app.router.add_get("/api/status", api(lambda request: dict(model.status)))
    app.router.add_get("/api/streams", api(streams))
    app.router.add_get("/api/stream", api(stream))
    app.router.add_get("/api/experiments", api(experiments))
    app.router.add_get("/api/notices", api(notices))
    return app


@contextmanager
def serving(model: ReadModel, host: str, port: int, token: str | None = None) -> Iterator[str]:
    """Serve from a background thread, and give the page's address."""
    check_exposure(host, token)
    loop = asyncio.new_event_loop()
    runner = web.AppRunner(build_app(model, token), access_log=None, shutdown_timeout=1)
    loop.run_until_complete(runner.setup())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    try:
        try:
            loop.run_until_complete(web.TCPSite(runner, host, port).start())
        except OSError:
            raise FdrstreamError(
                f"cannot serve on {host}:{port}: it is taken or not ours; choose another --port"
            ) from None
        thread.start()
        shown_host = f"[{host}]" if ":" in host else host
        yield f"http://{shown_host}:{runner.addresses[0][1]}/"
    finally:
        if thread.is_alive():
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
        loop.run_until_complete(runner.cleanup())
        loop.close()
