"""A request, read and checked as far as its form goes."""

import asyncio
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Final, TypeVar
from urllib.parse import parse_qsl, unquote

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from processor.common.text import quoted
from processor.gateway.access import Rights
from processor.gateway.backend import Backend
from processor.gateway.limits import SLOW_CLIENT_SECONDS
from processor.gateway.problems import Problem
from processor.wire.event_bodies import naming_the_field
from processor.wire.event_codec import MAX_EVENT_BYTES
from processor.wire.payload import Malformed, read_json

T = TypeVar("T", bound=msgspec.Struct)
LABEL_PREFIX: Final = "label."
_MOST_PARAMETERS: Final = 32


@dataclass
class Call:
    """`stream` and `experiment_id` are those in the path."""

    request: web.Request
    backend: Backend
    rights: Rights
    stream: str = ""
    experiment_id: str = ""

    @property
    def sees_all(self) -> bool:
        return self.rights.read.is_whole

    def check_may_read(self, stream: str) -> None:
        """The answer is the same whether or not the stream exists."""
        if not self.rights.read.sees(stream):
            raise Problem("forbidden", f"this token may not read the stream {quoted(stream)}")


def names_in_path(request: web.Request) -> list[str]:
    """The stream and the experiment, where the path has them. The router would let bad UTF-8 pass for other text."""
    parts = request.rel_url.raw_path.split("/")
    try:
        names = [unquote(part, errors="strict") for part in parts[3:6:2]]
        "".join(names).encode()
    except UnicodeError:
        raise Problem("malformed", "a name in the address is not percent-encoded UTF-8") from None
    return names


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = get_close_matches(name[:100], known, 1)
            hint = f"did you mean {close[0]}?" if close else f"it takes {', '.join(known) or 'none'}"
            raise Problem("invalid", f"the {what} {quoted(name)} is unknown; {hint}")


def converted(fields: dict[str, Any], kind: type[T], strict: bool) -> T:
    try:
        return msgspec.convert(fields, kind, strict=strict)
    except msgspec.ValidationError as error:
        raise Problem("invalid", naming_the_field(str(error), fields)) from None


def read_query(request: web.Request, kind: type[T]) -> T:
    """A field `labels` takes the parameters that begin with `label.`. An empty parameter counts as absent."""
    try:
        text = request.rel_url.raw_query_string
        text.encode()
        pairs = parse_qsl(text, keep_blank_values=True, errors="strict", max_num_fields=_MOST_PARAMETERS)
    except ValueError:
        problem = f"the query is not percent-encoded UTF-8, or has more than {_MOST_PARAMETERS} parameters"
        raise Problem("malformed", problem) from None
    _refuse_repeats(pairs, what="parameter")
    names = [f"{LABEL_PREFIX}NAME" if name == "labels" else name for name in kind.__struct_fields__]
    given: dict[str, Any] = dict(pairs)
    labels = {}
    if "labels" in kind.__struct_fields__:
        labels = {
            name.removeprefix(LABEL_PREFIX): given.pop(name) for name, _ in pairs if name.startswith(LABEL_PREFIX)
        }
    refuse_unknown(given, names, what="parameter")
    fields = {name: value for name, value in given.items() if value}
    return converted(fields | {"labels": labels}, kind, strict=False)


def _refuse_repeats(pairs: list[tuple[str, Any]], what: str = "field") -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise Problem("invalid", f"the {what} {quoted(name)} is given twice")
    return fields


async def read_body(request: web.Request, has_token: bool) -> dict[str, Any]:
    """Any web page can post a form, and none can send JSON to another site without asking first."""
    if request.content_type != "application/json" and (request.body_exists or not has_token):
        raise Problem("unsupported-media-type", "send the header Content-Type: application/json")
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Problem("unsupported-media-type", "send the body without a Content-Encoding")
    data = await read_within_limits(request)
    if not data.strip():
        return {}
    try:
        fields = read_json(data)
    except Malformed as error:
        raise Problem("malformed", str(error).replace("the message is neither Avro nor", "the body is not")) from None
    # Readers differ over which of two values counts.
    json.loads(data, object_pairs_hook=_refuse_repeats, parse_int=str)
    return fields


async def read_within_limits(request: web.Request) -> bytes:
    too_large = Problem("too-large", f"the body has more than {MAX_EVENT_BYTES:,} bytes")
    if (request.content_length or 0) > MAX_EVENT_BYTES:
        raise too_large
    try:
        async with asyncio.timeout(SLOW_CLIENT_SECONDS):
            data = await request.read()
    except TimeoutError:
        raise Problem("too-slow", f"the body did not come within {SLOW_CLIENT_SECONDS:g} s") from None
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (HttpProcessingError, web.RequestPayloadError):
        raise Problem("malformed", "the body's chunks are not valid HTTP") from None
    if len(data) > MAX_EVENT_BYTES:
        raise too_large
    return data
