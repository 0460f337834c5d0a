"""Avro readers and writers as Python source, generated from this project's own schemas.

fastavro spends most of its time choosing among the branches of nullable fields, which here costs more than the engine
does. The generated code names one field after another; print a `Source` to read it. Never pass a schema from outside:
its names become code.
"""

import linecache
from collections.abc import Callable
from textwrap import indent
from typing import Any, Final

import fastavro

from processor.wire import avro_binary

Schema = dict[str, Any]
Reader = avro_binary.ReadOne[dict[str, Any]]
Writer = Callable[[Any], bytes]

_INDENT: Final = "    "

_WRITE_PRIMITIVE: Final = {
    "int": "write_int({value})",
    "long": "write_long({value})",
    "double": "write_double({value})",
    "boolean": "(TRUE if {value} else NULL)",
    "bytes": "write_long(len({value})) + {value}",
    "string": "write_string({value})",
}

# Text that is short, and comes again in record after record.
_RECURRING: Final = ("record.stream", "record.procedure", "record.outcome")

# A first byte with neither the sign bit nor the continuation bit is the whole number, doubled.
_READ_LONG: Final = """\
byte = data[at]
if byte & 0b1000_0001:
    {target}, at = {slowly}(data, at)
else:
    {target} = byte >> 1
    at += 1"""
_READ_SIZE: Final = _READ_LONG.format(target="size", slowly="read_size")
_READ_PRIMITIVE: Final = {
    "int": _READ_LONG.format(target="{target}", slowly="read_long"),
    "long": _READ_LONG.format(target="{target}", slowly="read_long"),
    "double": "({target},) = unpack_double(data, at)\nat += 8",
    "boolean": "{target} = (False, True)[data[at]]\nat += 1",
    "bytes": _READ_SIZE + "\n{target} = data[at : at + size]\nat += size",
    "string": _READ_SIZE + "\n{target} = data[at : at + size].decode()\nat += size",
}
_READ_NULLABLE: Final = """\
if not data[at]:
{null}
elif data[at] == 2:
    at += 1
{present}
else:
    raise ValueError("a nullable field names no branch of its union")"""
_READ_MAP_BY_FASTAVRO: Final = """\
if data[at]:
    {target}, at = read_by_fastavro({schema}, data, at)
else:
    {target} = {{}}
    at += 1"""


class Source:
    """The functions for one schema and the records inside it."""

    def __init__(self) -> None:
        self._functions: dict[str, str] = {}
        self._scope: dict[str, Any] = dict(vars(avro_binary))
        self._records: dict[str, Schema] = {}

    def __str__(self) -> str:
        return "\n\n\n".join(self._functions.values()) + "\n"

    def compiled(self, function: str) -> Any:
        text = str(self)
        file_name = f"<generated {function} {hash(text):x}>"
        linecache.cache[file_name] = (len(text), None, text.splitlines(keepends=True), file_name)  # For tracebacks.
        exec(compile(text, file_name, "exec"), self._scope)
        return self._scope[function]

    def define(self, name: str, arguments: str, body: str) -> str:
        self._functions[name] = f"def {name}({arguments}):\n{indent(body, _INDENT)}"
        return name

    def _spelt_out(self, kind: str | Schema) -> Schema:
        if isinstance(kind, str):
            return self._records.get(kind, {"type": kind})
        if kind["type"] == "record":
            self._records[kind["name"]] = kind
        return kind

    def _for_fastavro(self, kind: Schema) -> str:
        name = f"SCHEMA_{len(self._scope)}"
        self._scope[name] = fastavro.parse_schema(kind)
        return name


def _has_a_union(kind: Schema) -> bool:
    return isinstance(kind.get("values") or kind.get("items"), list)


class WriterSource(Source):
    def record(self, schema: Schema) -> str:
        """Define a function from an object with the schema's fields as attributes to bytes, and return its name."""
        parts = (self._expression(field["type"], value=f"record.{field['name']}") for field in schema["fields"])
        lines = "".join(f"{_INDENT}{part},\n" for part in parts)
        return self.define(f"write_{schema['name']}", arguments="record", body=f'return b"".join((\n{lines}))')

    def _expression(self, kind: Any, value: str) -> str:
        if isinstance(kind, list):
            _, present = kind
            if present == "double":  # The commonest case, in one call.
                return f"NULL if {value} is None else write_branch_and_double(PRESENT, {value})"
            return f"NULL if {value} is None else PRESENT + {self._expression(present, value)}"
        kind = self._spelt_out(kind)
        if kind["type"] == "string" and value in _RECURRING:
            return f"write_recurring_string({value})"
        if kind["type"] in _WRITE_PRIMITIVE:
            return _WRITE_PRIMITIVE[kind["type"]].format(value=value)
        if kind["type"] == "record":
            return f"{self.record(kind)}({value})"
        if _has_a_union(kind):
            return f"write_by_fastavro({self._for_fastavro(kind)}, {value})"
        name = f"write_one_of_{value.rpartition('.')[2]}"
        if kind["type"] == "map":
            entry = f"{self._expression('string', 'key')} + {self._expression(kind['values'], 'value')}"
            items = (
                f"map({self.define(name, arguments='key, value', body=f'return {entry}')}, {value}, {value}.values())"
            )
        elif (item := self._spelt_out(kind["items"]))["type"] == "record":
            items = f"map({self.record(item)}, {value})"
        else:
            items = (
                f"map({self.define(name, arguments='item', body='return ' + self._expression(item, 'item'))}, {value})"
            )
        return f"(write_blocks({items}, len({value})) if {value} else NULL)"


class ReaderSource(Source):
    """With `flat_only`, all that is nested is left to fastavro. With `omit_nulls`, a null field gets no key."""

    def __init__(self, flat_only: bool, omit_nulls: bool) -> None:
        super().__init__()
        self._flat_only = flat_only
        self._omit_nulls = omit_nulls

    def record(self, schema: Schema) -> str:
        """Define a function that reads the record as a dict, and return its name."""
        steps = [self._field(field["name"], field["type"]) for field in schema["fields"]]
        body = "\n\n".join(["fields = {}", *steps, "return fields, at"])
        return self.define(f"read_{schema['name']}", "data, at", body)

    def _field(self, name: str, kind: Any) -> str:
        target = f'fields["{name}"]'
        if not isinstance(kind, list):
            return self._statements(kind, target, name)
        _, present = kind
        null = "at += 1" if self._omit_nulls else f"{target} = None\nat += 1"
        return _READ_NULLABLE.format(
            null=indent(null, _INDENT),
            present=indent(self._statements(present, target, name), _INDENT),
        )

    def _statements(self, kind: Any, target: str, field: str) -> str:
        """Code that reads a value into `target`, and moves `at` past it."""
        kind = self._spelt_out(kind)
        if kind["type"] in _READ_PRIMITIVE:
            return _READ_PRIMITIVE[kind["type"]].format(target=target)
        if self._flat_only or _has_a_union(kind):
            if kind["type"] == "map":
                return _READ_MAP_BY_FASTAVRO.format(target=target, schema=self._for_fastavro(kind))
            return f"{target}, at = read_by_fastavro({self._for_fastavro(kind)}, data, at)"
        if kind["type"] == "record":
            return f"{target}, at = {self.record(kind)}(data, at)"
        function = f"read_one_of_{field}"
        if kind["type"] == "map":
            steps = [self._statements("string", "key", field), self._statements(kind["values"], "value", field)]
            self.define(function, arguments="data, at", body="\n".join([*steps, "return (key, value), at"]))
            return f"entries, at = read_blocks(data, at, {function})\n{target} = dict(entries)"
        if (item := self._spelt_out(kind["items"]))["type"] == "record":
            function = self.record(item)
        else:
            self.define(
                function, arguments="data, at", body=self._statements(item, "item", field) + "\nreturn item, at"
            )
        return f"{target}, at = read_blocks(data, at, {function})"


def writer_for(schema: Schema) -> Writer:
    source = WriterSource()
    writer: Writer = source.compiled(source.record(schema))
    return writer


def reader_for(schema: Schema, flat_only: bool, omit_nulls: bool) -> Reader:
    source = ReaderSource(flat_only=flat_only, omit_nulls=omit_nulls)
    reader: Reader = source.compiled(source.record(schema))
    return reader
