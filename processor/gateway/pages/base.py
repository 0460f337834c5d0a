"""What a page is asked, and what it gives."""

from collections.abc import Collection, Mapping
from typing import Any, Final, NamedTuple, TypeVar
from urllib.parse import urlencode

from aiohttp import web
from msgspec import Struct, ValidationError, convert, inspect

from processor.gateway.v1.calls import converted

Query = TypeVar("Query", bound=Struct)
SECONDS_FOR_A_FIT: Final = 0.4  # A page that is drawn without one gets it when it renews itself.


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


def _what_it_takes(kind: inspect.Type) -> str:
    match kind:
        case inspect.UnionType(types=(first, *_)):
            return _what_it_takes(first)
        case inspect.IntType(ge=int(least), le=int(most)):
            return f"Give a whole number from {least:,} to {most:,}."
        case inspect.FloatType(le=float(most)):
            return f"Give a number, no further from 0 than {most:g}."
        case inspect.DateType():
            return "Give a date, as in 2026-01-31."
    return "Choose one of the options."


def read_form(request: web.Request, kind: type[Query], only: Collection[str] = ()) -> tuple[Query, dict[str, str]]:
    """With a message for each field that is wrong, which keeps its default."""
    given = filled({name: request.query.get(name) for name in only or kind.__struct_fields__})
    errors = {}
    for name, value in given.items():
        try:
            convert({name: value}, kind, strict=False)
        except ValidationError:
            described = inspect.type_info(kind)
            assert isinstance(described, inspect.StructType)
            errors[name] = next(_what_it_takes(field.type) for field in described.fields if field.name == name)
    return convert({name: given[name] for name in given if name not in errors}, kind, strict=False), errors
