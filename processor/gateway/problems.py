"""Errors as RFC 9457's problem documents."""

from http import HTTPStatus
from typing import Final

from aiohttp import web
from msgspec import Struct, json

PROBLEM_JSON: Final = "application/problem+json"
STATUSES: Final = {
    "malformed": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not-found": 404,
    "method-not-allowed": 405,
    "too-slow": 408,
    "conflict": 409,
    "exhausted": 409,
    "set-aside": 409,
    "too-large": 413,
    "unsupported-media-type": 415,
    "invalid": 422,
    "internal": 500,
    "overloaded": 503,
    "unavailable": 503,
    "no-answer": 504,
}
_HEADERS: Final = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class ProblemDocument(Struct):
    """`code` is for programs, and `detail` names the cause for people."""

    type: str
    title: str
    status: int
    code: str
    detail: str


class Problem(Exception):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code
        self.status = STATUSES.get(code, 409)  # A later worker may refuse with a code that is new here.
        self.detail = detail.encode(errors="replace").decode()

    def document(self) -> bytes:
        title = HTTPStatus(self.status).phrase
        document = ProblemDocument(
            type="about:blank", title=title, status=self.status, code=self.code, detail=self.detail
        )
        return json.encode(document)

    def response(self) -> web.Response:
        headers = _HEADERS.get(self.status)
        return web.Response(body=self.document(), status=self.status, content_type=PROBLEM_JSON, headers=headers)
