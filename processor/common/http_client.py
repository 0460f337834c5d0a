"""One HTTP exchange, whose secrets go to the given address alone."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from email.utils import parsedate_to_datetime
from importlib.metadata import version
from typing import Final, NamedTuple
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx2

from processor.common.errors import FdrstreamError, Unavailable
from processor.common.tls import trusting

_LONGEST_ASKED_WAIT_SECONDS: Final = 86_400.0


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def is_success(self) -> bool:
        return httpx2.codes.is_success(self.status)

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


def _proxy_for(url: str) -> str | None:
    """Only for HTTPS, where the proxy sees no secret."""
    parts = urlsplit(url)
    proxy = getproxies().get("https")
    if not proxy or parts.scheme != "https" or proxy_bypass(parts.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


class Http:
    """For the server at `url`. Unlike a whole client, a transport follows no redirect and logs no address."""

    def __init__(
        self, url: str, timeout: float, most_bytes: int, ca: str | None = None, reads_only_refusals: bool = False
    ) -> None:
        self._reads_only_refusals = reads_only_refusals
        self._timeout = timeout
        self._most_bytes = most_bytes
        self._headers = {"User-Agent": f"fdrstream/{version('fdrstream')}", "Content-Type": "application/json"}
        unpooled = httpx2.Limits(max_keepalive_connections=0)  # An idle connection can be dropped unseen.
        try:
            self._transport = httpx2.HTTPTransport(verify=trusting(ca), proxy=_proxy_for(url), limits=unpooled)
        except (ValueError, ImportError, httpx2.InvalidURL):
            raise FdrstreamError("HTTPS_PROXY must be an address that begins with http:// or https://") from None

    def exchange(self, url: str, headers: Mapping[str, str], body: bytes | None = None) -> Reply:
        """A POST if there is a body. The answer is cut after `most_bytes`. Raises `Unavailable` if none comes."""
        deadline = time.monotonic() + self._timeout
        request = httpx2.Request(
            method="GET" if body is None else "POST",
            url=url,
            headers={**self._headers, "Accept-Encoding": "identity", **headers},
            content=body,
            extensions={"timeout": httpx2.Timeout(self._timeout).as_dict()},
        )
        try:
            with closing(self._transport.handle_request(request)) as response:
                content = bytearray()
                parts = response.iter_raw()
                most_bytes = 0 if self._reads_only_refusals and response.is_success else self._most_bytes
                while len(content) < most_bytes and (part := next(parts, None)) is not None:
                    content += part
                    if time.monotonic() > deadline:
                        raise httpx2.ReadTimeout("timed out")
                return Reply(response.status_code, response.headers, bytes(content))
        except httpx2.TransportError as error:
            # A protocol error quotes what the server sent, which may repeat a secret.
            cause = "its answer is cut short, or is not HTTP" if isinstance(error, httpx2.ProtocolError) else error
            raise Unavailable(f"{urlsplit(url).netloc} does not answer ({cause})") from None
