"""Who may read, write and configure which streams."""

import ipaddress
import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Final, NamedTuple, Self

from processor.cluster.connection import read_secret
from processor.common.errors import FdrstreamError
from processor.gateway.stream_patterns import EVERYTHING, StreamPatterns
from processor.wire.event_bodies import MAX_NAME_BYTES

log: Final = logging.getLogger("fdrstream")
MIN_TOKEN_LENGTH: Final = 16
_GROUP: Final = "group:"
_FORM: Final = "TOKEN read|write|admin STREAM-GLOB [NAME]"
_WILDCARD: Final = re.compile(r"[*?\[\]]")


class Rights(NamedTuple):
    """`name` is the actor of what they send."""

    read: StreamPatterns
    write: StreamPatterns
    admin: StreamPatterns
    name: str | None = None


ALL_RIGHTS: Final = Rights(read=EVERYTHING, write=EVERYTHING, admin=EVERYTHING)


class Grant(NamedTuple):
    """`holder` is a token, or `group:NAME`. Each right includes the lesser ones."""

    holder: str
    right: str
    glob: str
    name: str | None = None


class KnownToken(NamedTuple):
    """`key` signs its sessions, and `id` finds it again. Neither gives the token away."""

    rights: Rights
    key: bytes
    id: str


def _digest(token: str) -> bytes:
    """Digests are compared, so that the time of a comparison tells nothing about a token."""
    return sha256(token.encode(errors="surrogateescape")).digest()


def _rights_from(grants: Sequence[Grant], name: str | None) -> Rights:
    return Rights(
        read=StreamPatterns([each.glob for each in grants]),
        write=StreamPatterns([each.glob for each in grants if each.right != "read"]),
        admin=StreamPatterns([each.glob for each in grants if each.right == "admin"]),
        name=name,
    )


def _grant_in(line: str, where: str) -> Grant:
    """No message quotes the line, since any part of a wrong one may be the token."""
    parts = line.split(maxsplit=2)
    if len(parts) < 3 or parts[1].lower() not in ("read", "write", "admin") or parts[0] == _GROUP:
        raise FdrstreamError(f"{where} is not of the form {_FORM}")
    holder, right, rest = parts
    is_a_token = len(holder) >= MIN_TOKEN_LENGTH and holder.isascii() and holder.isprintable()
    if not (is_a_token or holder.startswith(_GROUP)):
        needed = f"{MIN_TOKEN_LENGTH} or more ASCII characters, as from `openssl rand -hex 16`"
        raise FdrstreamError(f"the token in {where} needs {needed}")
    glob, name = (*rest.split(maxsplit=1), "")[:2]
    if _WILDCARD.search(name):  # No name, but the rest of a pattern that has a space.
        return Grant(holder, right.lower(), glob=rest)
    if len(name.encode()) > MAX_NAME_BYTES:
        raise FdrstreamError(f"the name in {where} is longer than {MAX_NAME_BYTES} bytes")
    return Grant(holder, right.lower(), glob=glob, name=name or None)


def _grants_in(text: str, source: str) -> Iterator[Grant | FdrstreamError]:
    names: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        try:
            grant = _grant_in(line, where=f"line {number} of {source}")
            if grant.name and names.setdefault(grant.holder, grant.name) != grant.name:
                remedy = "a token has one name, and a space in a stream's pattern is written ?"
                raise FdrstreamError(f"line {number} of {source} gives a second name; {remedy}")
        except FdrstreamError as error:
            yield error
        else:
            yield grant


class Tokens:
    def __init__(self, grants: Iterable[Grant]) -> None:
        self._take(grants)

    def _take(self, grants: Iterable[Grant]) -> None:
        by_holder: defaultdict[str, list[Grant]] = defaultdict(list)
        for grant in grants:
            by_holder[grant.holder].append(grant)
        self._groups = {name.removeprefix(_GROUP): own for name, own in by_holder.items() if name.startswith(_GROUP)}
        self._by_digest = {
            _digest(token): KnownToken(
                rights=_rights_from(own, name=next((each.name for each in own if each.name), None)),
                key=_digest(f"session key {token}"),
                id=_digest(f"session id {token}").hex()[:32],
            )
            for token, own in by_holder.items()
            if not token.startswith(_GROUP)
        }
        self._by_id = {each.id: each for each in self._by_digest.values()}

    @classmethod
    def for_dashboard(cls, token: str) -> Self:
        if len(token) < MIN_TOKEN_LENGTH:
            raise FdrstreamError(f"the dashboard's token must have at least {MIN_TOKEN_LENGTH} characters")
        return cls([Grant(token, right="read", glob="*")])

    def refresh(self) -> None:
        """Call it before each request's look-ups."""

    def find(self, token: str) -> KnownToken | None:
        return self._by_digest.get(_digest(token))

    def find_by_id(self, token_id: str) -> KnownToken | None:
        return self._by_id.get(token_id)

    def rights_of_groups(self, groups: Iterable[str], name: str) -> Rights | None:
        grants = [grant for group in set(groups) for grant in self._groups.get(group, ())]
        return _rights_from(grants, name=name) if grants else None


class TokensFile(Tokens):
    """It follows the file. A mistake stops the start. Later it only costs its line, so a removal always counts."""

    def __init__(self, path: str) -> None:
        self._path = Path(path)
        self._can_change = self._path.is_file()  # A pipe is read once.
        self._version = self._version_now()
        grants = []
        for each in _grants_in(read_secret(path), source=path):
            if isinstance(each, FdrstreamError):
                raise each
            grants.append(each)
        if not grants:
            raise FdrstreamError(f"{path} has no token; each line is {_FORM}")
        super().__init__(grants)

    def _version_now(self) -> tuple[int, ...] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def refresh(self) -> None:
        if not self._can_change or (version := self._version_now()) == self._version:
            return
        try:
            found = list(_grants_in(read_secret(str(self._path)), source=str(self._path)))
            self._version = version
        except FdrstreamError as error:
            if self._version != ():
                log.error("no token counts until the file can be read: %s", error)
            found = []
            self._version = ()  # So that the next request tries again.
        for mistake in found:
            if isinstance(mistake, FdrstreamError):
                log.error("skipping a line: %s", mistake)
        self._take(each for each in found if isinstance(each, Grant))


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
