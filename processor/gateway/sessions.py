"""A browser's cookie. It is signed with a key from the token, so every gateway that knows the token can check it."""

import hmac
import secrets
import time
from hashlib import sha256
from typing import Final, NamedTuple

from aiohttp import web

from processor.gateway.access import KnownToken, Tokens

SESSION_SECONDS: Final = 7 * 24 * 3600
_MOST_ENDED_KEPT: Final = 100_000
_COOKIE_OF_0_2: Final = "fdrstream-token"  # It held the token itself.


class Session(NamedTuple):
    token: KnownToken
    nonce: str


def _came_over_tls(request: web.Request) -> bool:
    """Anyone can claim it, and gains nothing by that."""
    claims = [
        *request.headers.get("X-Forwarded-Proto", "").split(","),
        *(each.get("proto", "") for each in request.forwarded),
    ]
    return request.secure or "https" in (each.strip().lower() for each in claims)


class Sessions:
    """Browsers send a cookie to every port of its host. So its name and its signature are both one server's own."""

    def __init__(self, tokens: Tokens, namespace: str) -> None:
        self._tokens = tokens
        self._namespace = namespace
        self._ended: dict[str, None] = {}

    def _server(self, request: web.Request) -> bytes:
        return f"{request.host} {self._namespace}".encode(errors="replace")

    def _cookie_name(self, request: web.Request) -> str:
        return f"fdrstream-session-{sha256(self._server(request)).hexdigest()[:12]}"

    def _signature(self, request: web.Request, token: KnownToken, claims: str) -> str:
        return hmac.new(token.key, b"%b %b" % (claims.encode(), self._server(request)), sha256).hexdigest()

    def begin(self, request: web.Request, response: web.Response, token: KnownToken) -> None:
        claims = f"{token.id}.{secrets.token_hex(16)}.{int(time.time()) + SESSION_SECONDS}"
        response.set_cookie(
            self._cookie_name(request),
            f"{claims}.{self._signature(request, token, claims)}",
            path="",  # The browser then keeps it to the pages' own folder, under any path of a proxy.
            secure=_came_over_tls(request) or None,
            httponly=True,
            samesite="Lax",
        )
        if _COOKIE_OF_0_2 in request.cookies:
            response.del_cookie(_COOKIE_OF_0_2)

    def find(self, request: web.Request) -> Session | None:
        cookie = request.cookies.get(self._cookie_name(request), "")
        claims, _, signature = cookie.rpartition(".")
        token = self._tokens.find_by_id(claims.partition(".")[0])
        if not (token and cookie.isascii() and hmac.compare_digest(signature, self._signature(request, token, claims))):
            return None
        _, nonce, ends_at = claims.split(".")
        return Session(token, nonce) if time.time() < int(ends_at) and nonce not in self._ended else None

    def end(self, request: web.Request, response: web.Response) -> None:
        """The browser drops the cookie, and this process refuses any copy of it."""
        if session := self.find(request):
            self._ended[session.nonce] = None
            response.del_cookie(self._cookie_name(request), path="")
        if len(self._ended) > _MOST_ENDED_KEPT:
            del self._ended[next(iter(self._ended))]
