"""Events as warehouses and connectors write them: in an envelope, with Avro's union tags, or with numbers as text."""

import json
import re
from typing import Any, Final

from processor.inference.results import NUMBERS_OF_A_ROW

Fields = dict[str, Any]

_NUMERIC: Final = frozenset(
    """alpha lag batch_size prior_weight penalty_weight deadline prior_null effect_size sample_cost max_samples
    p_value effect standard_error e_value z local_fdr time effect_scale min_count expected_count max_count
    number""".split()  # noqa: SIM905
) | frozenset(NUMBERS_OF_A_ROW)
_FLAGS: Final = ("acknowledge", "backfill", "forbid_win")
_RECORDS: Final = ("sequential", "control", "treatment")
_MAPS: Final = ("labels", "goals", "guardrails", "traffic", "margins", "params")
_TAGS: Final = frozenset({"string", "int", "long", "float", "double", "boolean", "array", "map"})
_NUMBER: Final = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?")
_UTC: Final = re.compile(r"\s*(UTC|GMT)$")


def _untagged(value: Any) -> Any:
    """Avro's JSON wraps a nullable value in an object, whose one key is its type."""
    if isinstance(value, dict) and len(value) == 1:
        ((tag, inner),) = value.items()
        if tag in _TAGS or (isinstance(inner, dict) and tag.rpartition(".")[2][:1].isupper()):
            return inner
    return value


def _number(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def _flag(value: Any) -> Any:
    return {"true": True, "false": False}.get(value, value) if isinstance(value, str) else value


def unwrapped(fields: Fields) -> Fields:
    """What is inside Kafka Connect's envelope, with its `type` bare."""
    if "type" not in fields and isinstance(payload := fields.get("payload"), dict):
        fields = payload
    return fields | {"type": _untagged(fields["type"])} if "type" in fields else fields


def _plain_map(name: str, value: Any) -> Any:
    """A key of its own can be named as a tag is, so only a map inside shows that it is wrapped."""
    if isinstance(value, dict) and len(value) == 1 and isinstance(value.get("map"), dict):
        value = value["map"]
    if not isinstance(value, dict):
        return value
    entries = {key: _untagged(each) for key, each in value.items()}
    if name not in ("traffic", "margins", "params"):
        return entries
    return {
        key: list(map(_number, each)) if isinstance(each, list) else _flag(_number(each))
        for key, each in entries.items()
    }


def _plain_field(name: str, value: Any) -> Any:
    if name in _MAPS:
        return _plain_map(name, value)
    value = _untagged(value)
    if name in _NUMERIC:
        value = _number(value)
        return _UTC.sub("Z", value) if name == "time" and isinstance(value, str) else value
    if name in _RECORDS and isinstance(value, dict):
        return _plain_record(value)
    if name == "results" and isinstance(value, list):
        return [_plain_record(row) if isinstance(row, dict) else row for row in value]
    if name == "support" and isinstance(value, list):
        return list(map(_number, value))
    return _flag(value) if name in _FLAGS else value


def _plain_record(fields: Fields) -> Fields:
    return {name: _plain_field(name, value) for name, value in fields.items()}


def as_meant(fields: Fields) -> Fields:
    """The fields in the form that the schemas describe. Whatever is in no known form stays as it is."""
    return _plain_record(unwrapped(fields))
