"""Who asks: the holder of a bearer token, a person from the proxy, or a browser that has signed in."""

from contextlib import suppress
from typing import Final, Literal, NamedTuple

from aiohttp import HttpVersion11, web

from processor.common.text import quoted
from processor.gateway.access import ALL_RIGHTS, Rights, is_loopback
from processor.gateway.backend import Backend
from processor.gateway.problems import Problem
from processor.gateway.stream_patterns import NOTHING

_ADDED_BY_PROXIES: Final = ("Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP")


class Caller(NamedTuple):
    rights: Rights
    known_by: Literal["nothing", "token", "proxy", "cookie"]


def identify(request: web.Request, backend: Backend) -> Caller:
    options = backend.options
    tokens = options.tokens
    if tokens is None or backend.sessions is None:
        if not options.allow_forwarded:
            _check_not_forwarded(request)
        _check_local(request)
        return Caller(ALL_RIGHTS, known_by="nothing")
    tokens.refresh()
    header = request.headers.get("Authorization", "")
    scheme, _, token = header.partition(" ")
    if known := tokens.find(token.strip() if scheme.lower() == "bearer" else header):
        return Caller(known.rights, known_by="token")
    person = options.sign_on.person_in(request) if options.sign_on else None
    if person and (rights := tokens.rights_of_groups(person.groups, name=person.name)):
        return Caller(rights, known_by="proxy")
    # A browser sends its cookie unasked, so that must never spend a budget.
    if session := backend.sessions.find(request):
        return Caller(session.token.rights._replace(write=NOTHING, admin=NOTHING), known_by="cookie")
    if person:
        raise Problem("forbidden", f"no group of {quoted(person.name)} has any right; ask those who run this service")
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
