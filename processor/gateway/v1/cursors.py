"""A place in a list, as text that is safe in an address."""

from base64 import b64decode, urlsafe_b64encode
from typing import Annotated, TypeVar

from msgspec import Meta, msgpack

from processor.gateway.problems import Problem

T = TypeVar("T")
Integer = Annotated[int, Meta(ge=-(2**62), le=2**62)]


def cursor_for(place: object) -> str:
    return urlsafe_b64encode(msgpack.encode(place)).decode().rstrip("=")


def place_in(cursor: str, kind: type[T]) -> T:
    try:
        return msgpack.decode(b64decode(cursor + "=" * (-len(cursor) % 4), altchars="-_", validate=True), type=kind)
    except (ValueError, RecursionError):
        raise Problem("invalid", "cursor is not a next_cursor that this route gave") from None
