"""The fields that a schema gained after one of its versions, at any depth."""

from collections.abc import Callable, Iterator
from typing import Any, Final

from processor.wire.avro_codegen import Schema, Source

Fields = dict[str, Any]
_DISGUISE: Final = " (of a later revision)"


def _record_within(kind: Any) -> Schema | None:
    if isinstance(kind, list):
        return _record_within(kind[-1])
    if isinstance(kind, str):
        return None
    if _record_within(kind.get("values", "")):
        raise NotImplementedError("a map of records cannot be versioned; use an array")
    return kind if kind["type"] == "record" else _record_within(kind.get("items", ""))


def _is_an_array(kind: Any) -> bool:
    return _is_an_array(kind[-1]) if isinstance(kind, list) else isinstance(kind, dict) and kind["type"] == "array"


class Additions:
    """Both schemas must have their named types spelt out. Fields are only ever added, at the end and with a default."""

    def __init__(self, old: Schema, new: Schema) -> None:
        self.defaults: Fields = {field["name"]: field["default"] for field in new["fields"][len(old["fields"]) :]}
        self.nested: dict[str, Additions] = {}
        for then, now in zip(old["fields"], new["fields"], strict=False):
            record_then = _record_within(then["type"])
            record_now = _record_within(now["type"])
            if record_then and record_now:
                self.nested[now["name"]] = Additions(record_then, record_now)
        self.nested = {name: inner for name, inner in self.nested.items() if inner.defaults or inner.nested}
        self._arrays = {field["name"] for field in new["fields"] if _is_an_array(field["type"])}
        source = Source()
        body = "\n".join([*self._checks("record"), "return True"])
        # Whether the old version holds all that a record says. It is generated, since every record is asked.
        self.are_unused_in: Callable[[Any], bool] = source.compiled(source.define("are_unused_in", "record", body))

    def _checks(self, record: str) -> Iterator[str]:
        for name, default in self.defaults.items():
            yield f"if {record}.{name} {'is not' if default is None else '!='} {default!r}: return False"
        for name, inner in self.nested.items():
            if name in self._arrays:
                yield f"for {name} in {record}.{name} or ():"
            else:
                yield f"if ({name} := {record}.{name}) is not None:"
            yield from (f"    {check}" for check in inner._checks(name))

    def disguised_in(self, value: Any) -> Any:
        """Under names that nothing knows, so that an event's reader ignores or refuses them as it once did."""
        if isinstance(value, list | tuple):
            return list(map(self.disguised_in, value))
        if not isinstance(value, dict):
            return value
        disguised = {}
        for name, each in value.items():
            if name in self.nested:
                disguised[name] = self.nested[name].disguised_in(each)
            else:
                disguised[name + _DISGUISE if name in self.defaults else name] = each
        return disguised
