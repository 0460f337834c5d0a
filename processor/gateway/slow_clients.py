"""A connection that ends when its client is too slow. aiohttp would wait for ever."""

import asyncio
import logging
from typing import Any, Final

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from processor.gateway.limits import IDLE_SECONDS, MAX_CONNECTIONS, MAX_LINE_BYTES, SLOW_CLIENT_SECONDS
from processor.gateway.problems import PROBLEM_JSON, Problem

# aiohttp quotes what it cannot parse, which may be a token.
_UNHEARD: Final = logging.Logger("fdrstream.http", level=logging.CRITICAL + 1)


class TimedConnection(web.RequestHandler):
    def __init__(self, server: web.Server, open_ones: set["TimedConnection"]) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            logger=_UNHEARD,
            access_log=None,  # type: ignore[arg-type]
            max_line_size=MAX_LINE_BYTES,
            auto_decompress=False,
            lingering_time=1.0,
        )
        self._open_ones = open_ones
        self._socket: asyncio.Transport | None = None
        self._is_idle = False
        self._request_timer: asyncio.TimerHandle | None = None
        self._reading_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._socket = transport
        if len(self._open_ones) >= MAX_CONNECTIONS:
            self._end_with(Problem("overloaded", f"{MAX_CONNECTIONS:,} connections are open; try again soon"))
        else:
            self._open_ones.add(self)
            self._expect_headers()

    def connection_lost(self, error: BaseException | None) -> None:
        self._open_ones.discard(self)
        self.begin_request()
        self._stop_reading_timer()
        super().connection_lost(error)

    def data_received(self, data: bytes) -> None:
        if self._is_idle and data:
            self._expect_headers()
        super().data_received(data)

    def begin_request(self) -> None:
        self._is_idle = False
        if self._request_timer:
            self._request_timer.cancel()

    def end_request(self) -> None:
        self.begin_request()
        if self._socket and not self._socket.is_closing():
            self._is_idle = True
            self._request_timer = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._socket.abort)

    def _expect_headers(self) -> None:
        self.begin_request()
        problem = Problem("too-slow", f"the request's headers did not come within {SLOW_CLIENT_SECONDS:g} s")
        self._request_timer = asyncio.get_running_loop().call_later(SLOW_CLIENT_SECONDS, self._end_with, problem)

    def _end_with(self, problem: Problem) -> None:
        assert self._socket
        body = problem.document()
        lines = [
            f"HTTP/1.1 {problem.status} {problem.code}",
            f"Content-Type: {PROBLEM_JSON}",
            f"Content-Length: {len(body)}",
            "Retry-After: 1",
            "Connection: close",
        ]
        self._socket.write("\r\n".join([*lines, "", ""]).encode() + body)
        self._socket.close()

    def pause_writing(self) -> None:
        super().pause_writing()
        assert self._socket
        self._reading_timer = asyncio.get_running_loop().call_later(SLOW_CLIENT_SECONDS, self._socket.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._stop_reading_timer()

    def _stop_reading_timer(self) -> None:
        if self._reading_timer:
            self._reading_timer.cancel()

    def handle_error(
        self, request: web.BaseRequest, status: int = 500, exc: BaseException | None = None, message: str | None = None
    ) -> web.StreamResponse:
        """For what never reaches a route."""
        if request.writer.output_size:
            raise ConnectionError("a part of the answer is sent already")
        if isinstance(exc, LineTooLong):
            problem = Problem("too-large", f"the address may have {MAX_LINE_BYTES:,} bytes, and a header 8,190")
        elif status == 400:
            problem = Problem("malformed", "the request is not valid HTTP; percent-encode the names in its address")
        else:
            problem = Problem("internal", "the gateway failed")
        response = problem.response()
        response.force_close()
        return response
