"""People whom the company's proxy has signed on, as oauth2-proxy does."""

import hmac
import re
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from aiohttp import web

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.gateway.access import MIN_TOKEN_LENGTH
from processor.gateway.problems import Problem
from processor.wire.event_bodies import MAX_NAME_BYTES

SECRET_HEADER: Final = "X-Fdrstream-Proxy-Secret"
_HEADER_NAME: Final = re.compile(r"[A-Za-z0-9_-]+")


class Person(NamedTuple):
    name: str
    groups: list[str]


@dataclass(frozen=True)
class ProxySignOn:
    user_header: str
    groups_header: str
    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        if len(self.secret) < MIN_TOKEN_LENGTH or not (self.secret.isascii() and self.secret.isprintable()):
            raise FdrstreamError(f"the proxy's secret must be one line of {MIN_TOKEN_LENGTH} or more ASCII characters")
        for name in (self.user_header, self.groups_header):
            if not _HEADER_NAME.fullmatch(name):
                raise FdrstreamError(f"{quoted(name)} is no name of a header")

    def person_in(self, request: web.Request) -> Person | None:
        """Without the secret, the headers could be anyone's."""
        shown = request.headers.get(SECRET_HEADER, "").encode(errors="replace")
        names = [each.encode(errors="replace") for each in request.headers.getall(self.user_header, ()) if each.strip()]
        if not (hmac.compare_digest(shown, self.secret.encode()) and names):
            return None
        if len(names) > 1 or len(names[0]) > MAX_NAME_BYTES:
            raise Problem("forbidden", f"the proxy must send one {self.user_header}, of up to {MAX_NAME_BYTES} bytes")
        groups = ",".join(request.headers.getall(self.groups_header, ())).split(",")
        return Person(name=names[0].decode(), groups=[each.strip() for each in groups])
