"""Straight-line Avro readers and writers, generated from this project's own schemas.

fastavro spends most of its time choosing among the branches of nullable fields, which here costs more than the
engine does. So the flat fields are handled inline and all nested ones are left to fastavro. Never pass a schema
from outside: its names become code.
"""

from collections.abc import Callable
from io import BytesIO
from struct import Struct
from typing import Any, Final

import fastavro
from msgspec import to_builtins

Schema = dict[str, Any]
Reader = Callable[[bytes, int], dict[str, Any]]
Writer = Callable[[bytes, Any], bytes]


def _write_long(number: int) -> bytes:
    number = (number << 1) ^ (number >> 63)
    if 1 << 14 <= number < 1 << 21:
        return bytes((number & 127 | 128, number >> 7 & 127 | 128, number >> 14))
    encoded = bytearray()
    while number > 127:
        encoded.append(number & 127 | 128)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _read_long(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while (byte := data[at]) > 127:
        number |= (byte & 127) << shift
        at, shift = at + 1, shift + 7
        if shift > 63:
            raise ValueError("a number is too long")
    number |= byte << shift
    return (number >> 1) ^ -(number & 1), at + 1


def _write_nested(schema: Any, value: object) -> bytes:
    buffer = BytesIO()
    fastavro.schemaless_writer(buffer, schema, to_builtins(value))
    return buffer.getvalue()


def _read_nested(schema: Any, data: bytes, at: int) -> tuple[object, int]:
    buffer = BytesIO(data)
    buffer.seek(at)
    return fastavro.schemaless_reader(buffer, schema), buffer.tell()


_HELPERS: Final = {
    "SMALL": [_write_long(number) for number in range(8192)],
    "write_long": _write_long,
    "read_long": _read_long,
    "write_double": Struct("<d").pack,
    "read_double": Struct("<d").unpack_from,
    "write_nested": _write_nested,
    "read_nested": _read_nested,
}
_LONG: Final = "(SMALL[n] if 0 <= (n := {}) < 8192 else write_long(n))"
_WRITE: Final = {
    "long": _LONG.format("VALUE"),
    "double": "write_double(VALUE)",
    "boolean": r"(b'\1' if VALUE else b'\0')",
    "bytes": _LONG.format("len(VALUE)") + " + VALUE",
    "string": _LONG.format("len(text := VALUE.encode())") + " + text",
    "map": r"(write_nested(SCHEMA, VALUE) if VALUE else b'\0')",
    "nested": "write_nested(SCHEMA, VALUE)",
}
_READ_LONG: Final = "n = data[at]; {0}, at = (n >> 1, at + 1) if not n & 129 else read_long(data, at)"
_READ_BYTES: Final = _READ_LONG.format("n") + "; VALUE = data[at : at + n]{}; at += n if n >= 0 else len(data)"
_READ: Final = {
    "long": _READ_LONG.format("VALUE"),
    "double": "(VALUE,) = read_double(data, at); at += 8",
    "boolean": "VALUE = (False, True)[data[at]]; at += 1",
    "bytes": _READ_BYTES.format(""),
    "string": _READ_BYTES.format(".decode()"),
    "map": "VALUE, at = read_nested(SCHEMA, data, at) if data[at] else ({}, at + 1)",
    "nested": "VALUE, at = read_nested(SCHEMA, data, at)",
}


def _plan(schema: Schema, templates: dict[str, str], value: str) -> tuple[list[tuple[str, bool, str]], dict[str, Any]]:
    """Each field's name, whether it is nullable, and its code; and the names that the code uses."""
    fields: list[tuple[str, bool, str]] = []
    scope: dict[str, Any] = dict(_HELPERS)
    defined: dict[str, Any] = {}
    for field in schema["fields"]:
        name, kind = field["name"], field["type"]
        if nullable := isinstance(kind, list):
            _, kind = kind
        if isinstance(kind, str):
            kind = defined.get(kind, {"type": kind})
        defined[kind.get("name")] = kind
        scope[f"{name}_schema"] = fastavro.parse_schema(kind)
        template = templates.get(kind["type"].replace("int", "long"), templates["nested"])
        fields.append((name, nullable, template.replace("VALUE", value + name).replace("SCHEMA", f"{name}_schema")))
    return fields, scope


def writer_for(schema: Schema) -> Writer:
    """A function from a prefix and an object with the schema's fields as attributes, to bytes."""
    fields, scope = _plan(schema, _WRITE, "record.")
    parts = (
        rf"b'\0' if record.{name} is None else b'\2' + {code}" if nullable else code for name, nullable, code in fields
    )
    writer: Writer = eval(f"lambda prefix, record: b''.join((prefix, {', '.join(parts)}))", scope)
    return writer


def reader_for(schema: Schema) -> Reader:
    """A function from bytes and a position, to the fields. It raises unless the bytes end where the record does."""
    fields, scope = _plan(schema, _READ, "_")
    lines = ["def read(data, at):"]
    for name, nullable, code in fields:
        if nullable:
            lines += [f" if not data[at]: _{name} = None; at += 1", f" elif data[at] == 2: at += 1; {code}"]
            lines.append(f" else: raise ValueError('{name} names no branch of its union')")
        else:
            lines.append(f" {code}")
    lines.append(" if at != len(data): raise ValueError('the length does not fit the schema')")
    lines.append(" return {" + ", ".join(f"{name!r}: _{name}" for name, _, _ in fields) + "}")
    exec("\n".join(lines), scope)
    reader: Reader = scope["read"]
    return reader
