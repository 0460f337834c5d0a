"""One HTTP exchange, whose secrets go to the given address alone."""

import random
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from email.message import Message
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from importlib.metadata import version
from typing import Final, NamedTuple
from urllib.parse import urlsplit
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector, ProxyHandler, Request, getproxies

from processor.errors import FdrstreamError, Unavailable
from processor.tls import trusting

_LONGEST_BACK_OFF_SECONDS: Final = 300.0
_LONGEST_ASKED_WAIT_SECONDS: Final = 86_400.0
_PART_BYTES: Final = 65_536


class Reply(NamedTuple):
    status: int
    headers: Message
    body: bytes

    def seconds_in(self, header: str) -> float | None:
        """Of a header such as Retry-After, which gives seconds or a date."""
        text = self.headers.get(header, "").strip()
        seconds = None
        if text.isascii() and text.replace(".", "", 1).isdigit():
            seconds = float(text)
        else:
            with suppress(ValueError, OverflowError):
                seconds = parsedate_to_datetime(text).timestamp() - time.time()
        return None if seconds is None else min(max(seconds, 0.0), _LONGEST_ASKED_WAIT_SECONDS)


def back_offs() -> Iterator[float]:
    seconds = 1.0
    while True:
        yield seconds * random.uniform(0.5, 1)
        seconds = min(2 * seconds, _LONGEST_BACK_OFF_SECONDS)


def host_of(url: str, flag: str) -> str:
    """Checks the address. No message quotes it, since a webhook's is a secret."""
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.username is not None:
            raise FdrstreamError(f"{flag} must not hold a user or a password")
        is_plain = url.isascii() and url.isprintable() and " " not in url
        if is_plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")
            return parts.netloc
    raise FdrstreamError(f"{flag} must be an address in ASCII that begins with http:// or https://")


class Http:
    """It follows no redirect. It uses a proxy only for HTTPS, where the proxy sees no secret."""

    def __init__(self, timeout: float, most_bytes: int) -> None:
        self._timeout = timeout
        self._most_bytes = most_bytes
        self._agent = f"fdrstream/{version('fdrstream')}"
        proxies = {scheme: proxy for scheme, proxy in getproxies().items() if scheme == "https"}
        self._opener = OpenerDirector()
        for handler in (ProxyHandler(proxies), HTTPHandler(), HTTPSHandler(context=trusting(None))):
            self._opener.add_handler(handler)

    def exchange(self, url: str, headers: Mapping[str, str], body: bytes | None = None) -> Reply:
        """A POST if there is a body. The answer is cut after `most_bytes`. Raises `Unavailable` if none comes."""
        request = Request(url, body, {"User-Agent": self._agent, "Content-Type": "application/json", **headers})
        deadline = time.monotonic() + self._timeout
        try:
            with self._opener.open(request, timeout=self._timeout) as answer:
                content = bytearray()
                while len(content) < self._most_bytes and (part := answer.read1(_PART_BYTES)):
                    content += part
                    if time.monotonic() > deadline:
                        raise TimeoutError("timed out")
                if answer.length and len(content) < self._most_bytes:
                    raise ConnectionError("the answer was cut short")
                return Reply(answer.status, answer.headers, bytes(content))
        except (OSError, HTTPException) as error:
            cause = type(error).__name__ if isinstance(error, HTTPException) else getattr(error, "reason", error)
            raise Unavailable(f"{urlsplit(url).netloc} does not answer ({cause})") from None
