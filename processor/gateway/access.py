"""Who may read and write which streams."""

import ipaddress
from collections import defaultdict
from collections.abc import Iterable
from hashlib import sha256
from typing import Final, NamedTuple, Self

from processor.common.errors import FdrstreamError
from processor.gateway.stream_patterns import EVERYTHING, StreamPatterns

MIN_TOKEN_LENGTH: Final = 16


class Rights(NamedTuple):
    read: StreamPatterns
    write: StreamPatterns


ALL_RIGHTS: Final = Rights(read=EVERYTHING, write=EVERYTHING)


def _digest(token: str) -> bytes:
    """Digests are compared, so that the time of a comparison tells nothing about a token."""
    return sha256(token.encode(errors="surrogateescape")).digest()


class Tokens:
    def __init__(self, grants: Iterable[tuple[str, str, str]]) -> None:
        globs: defaultdict[bytes, list[tuple[str, str]]] = defaultdict(list)
        for token, right, glob in grants:
            globs[_digest(token)].append((right, glob))
        self._rights = {
            digest: Rights(
                read=StreamPatterns([glob for _, glob in given]),
                write=StreamPatterns([glob for right, glob in given if right == "write"]),
            )
            for digest, given in globs.items()
        }

    @classmethod
    def for_dashboard(cls, token: str) -> Self:
        if len(token) < MIN_TOKEN_LENGTH:
            raise FdrstreamError(f"the dashboard's token must have at least {MIN_TOKEN_LENGTH} characters")
        return cls([(token, "read", "*")])

    @classmethod
    def parse(cls, text: str, source: str) -> Self:
        """No message quotes a line, since any part of a wrong one may be the token."""
        grants = []
        for number, line in enumerate(text.splitlines(), 1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            parts = line.strip().split(maxsplit=2)
            if len(parts) < 3 or parts[1].lower() not in ("read", "write"):
                raise FdrstreamError(f"line {number} of {source} is not of the form TOKEN read|write STREAM-GLOB")
            if len(parts[0]) < MIN_TOKEN_LENGTH or not (parts[0].isascii() and parts[0].isprintable()):
                needed = f"{MIN_TOKEN_LENGTH} or more ASCII characters, as from `openssl rand -hex 16`"
                raise FdrstreamError(f"the token in line {number} of {source} needs {needed}")
            grants.append((parts[0], parts[1].lower(), parts[2]))
        if not grants:
            raise FdrstreamError(f"{source} has no token; each line is TOKEN read|write STREAM-GLOB")
        return cls(grants)

    def rights_of(self, token: str) -> Rights | None:
        return self._rights.get(_digest(token))


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
