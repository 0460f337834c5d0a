"""What a page is asked, and what it gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

from aiohttp import web
from msgspec import Struct

from processor.gateway.v1.calls import converted

Query = TypeVar("Query", bound=Struct)


class Page(NamedTuple):
    template: str
    values: dict[str, Any]
    status: int = 200


def address(page: str, /, **query: object) -> str:
    """Relative, so that the pages work under any path of a proxy."""
    given = urlencode({name: value for name, value in query.items() if value not in (None, "")})
    return f"{page}?{given}" if given else page


def filled(fields: Mapping[str, str | None]) -> dict[str, str]:
    """A form sends its empty fields too."""
    return {name: value.encode(errors="replace").decode() for name, value in fields.items() if value}


def query_of(request: web.Request, kind: type[Query]) -> Query:
    """Unknown parameters pass, since chat and mail programs add their own to a link."""
    return converted(filled({name: request.query.get(name) for name in kind.__struct_fields__}), kind, strict=False)
