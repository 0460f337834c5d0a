"""A platform's JSON API, within its rate limit."""

import json
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from itertools import islice
from math import inf
from typing import Any, Final
from urllib.parse import urlencode

from processor.common.errors import FdrstreamError, Unavailable
from processor.common.http_client import Http, Reply, host_of
from processor.common.retries import back_offs, retry

log: Final = logging.getLogger("fdrstream")
_TRIES: Final = 3
_TIMEOUT_SECONDS: Final = 60.0
_MOST_BYTES: Final = 64 * 2**20
_WAIT_IF_UNSAID_SECONDS: Final = 60.0
_MESSAGE_SHOWN: Final = 200


class Rejected(FdrstreamError):
    """The server understood one request, and refused it."""


class Outage(Unavailable):
    """The platform did not answer, or failed."""


class JsonApi:
    """Besides those two, it raises a plain `FdrstreamError` where the key or the address is wrong."""

    def __init__(self, url: str, key: str) -> None:
        if not key or not (key.isascii() and key.isprintable()) or " " in key:
            raise FdrstreamError("--key-file must hold the API key alone, on one line")
        self.host = host_of(url, flag="--url")
        self._url = url
        self._key = key
        self._http = Http(url, timeout=_TIMEOUT_SECONDS, most_bytes=_MOST_BYTES)
        self._not_before = 0.0
        self._has_answered = False
        self._has_served = False
        self._remaining = inf
        self._window_ends = 0.0

    def get(self, path: str, **query: object) -> Any:
        return self._call(f"{path}?{urlencode(query)}" if query else path, body=None)

    def post(self, path: str, body: Mapping[str, object]) -> Any:
        """It may be sent twice."""
        return self._call(path, body=json.dumps(body).encode())

    def _call(self, path: str, body: bytes | None) -> Any:
        return retry(lambda: self._read(self._exchange(path, body)), waits=islice(back_offs(), _TRIES - 1))

    def _exchange(self, path: str, body: bytes | None) -> Reply:
        while True:
            time.sleep(max(0.0, self._not_before - time.monotonic()))
            try:
                reply = self._http.exchange(self._url + path, {"Authorization": f"Bearer {self._key}"}, body)
            except Unavailable as error:
                if self._has_answered:
                    raise Outage(str(error)) from None
                raise FdrstreamError(f"{error}; check --url") from None
            self._has_answered = True
            self._not_before = time.monotonic() + self._wait_after(reply)
            self._note_the_limit(reply)
            if reply.status != HTTPStatus.TOO_MANY_REQUESTS:
                return reply

    def _note_the_limit(self, reply: Reply) -> None:
        remaining = reply.headers.get("RateLimit-Remaining", "")
        self._remaining = int(remaining) if remaining.isdecimal() and len(remaining) < 12 else inf
        self._window_ends = time.monotonic() + (reply.seconds_in("RateLimit-Reset") or 0.0)

    def can_spare(self, requests: int, reserve: int, needed_in: float) -> bool:
        """Whether the rate limit has room for these now, and then for the `reserve` when that is needed."""
        seconds_left = self._window_ends - time.monotonic()
        if time.monotonic() < self._not_before:
            return False
        return seconds_left <= 0 or self._remaining >= requests + (reserve if seconds_left > needed_in else 0)

    def _wait_after(self, reply: Reply) -> float:
        asked = reply.seconds_in("Retry-After")
        if reply.status == HTTPStatus.TOO_MANY_REQUESTS:
            seconds = _WAIT_IF_UNSAID_SECONDS if asked is None else max(asked, 1.0)
            log.info("%s asks for a wait of %.0f s; does another program use this key?", self.host, seconds)
            return seconds
        if asked is None and reply.headers.get("RateLimit-Remaining") == "0":
            return reply.seconds_in("RateLimit-Reset") or 0.0
        return asked or 0.0

    def _read(self, reply: Reply) -> Any:
        content = None
        with suppress(ValueError, RecursionError):
            content = json.loads(reply.body)
        is_json = isinstance(content, dict)
        if reply.status == HTTPStatus.OK and is_json:
            self._has_served = True
            return content
        message = str(content.get("message", "")) if isinstance(content, dict) else ""
        said = f"{reply.status} {message.replace(self._key, '…')[:_MESSAGE_SHOWN]}".strip()
        if reply.status == HTTPStatus.UNAUTHORIZED:
            raise FdrstreamError(f"{self.host} does not take the key ({said}); check --key-file")
        if HTTPStatus.BAD_REQUEST <= reply.status < HTTPStatus.INTERNAL_SERVER_ERROR and is_json and self._has_served:
            raise Rejected(f"{self.host} answers {said}")
        if reply.status >= HTTPStatus.INTERNAL_SERVER_ERROR or self._has_served:
            raise Outage(f"{self.host} answers {said}" + ("" if is_json else ", and no JSON"))
        redirect = ", a redirect, which is never followed" if "Location" in reply.headers else ""
        raise FdrstreamError(f"{self.host} answers {said}{redirect}; --url must be the API's address, not the app's")
