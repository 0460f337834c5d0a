"""The OpenAPI 3.1 document, from the types that the server reads and writes."""

import re
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import Any, Final

from msgspec import json

from processor.gateway.problems import PROBLEM_JSON, STATUSES, ProblemDocument
from processor.gateway.v1.calls import LABEL_PREFIX
from processor.gateway.v1.operations import PREFIX, Operation
from processor.wire import schemas
from processor.wire.event_bodies import MAX_NAME_BYTES

Json = dict[str, Any]

_ABOUT: Final = (
    "Start an experiment to get its level, and finish it to get its verdict. A write waits for the committed answer, "
    "and repeating one is always safe. Percent-encode the names in a path."
)
_ANY_REQUEST: Final = (400, 401, 403, 408, 413, 422, 503)
_EXAMPLE_NAMES: Final = {"stream": "checkout", "id": "buy-button"}
_RECORDS: Final = {
    "Experiment": ("decision", "level-assigned", "progress"),
    "Decision": ("decision",),
    "Progress": ("progress",),
    "Correction": ("correction",),
    "PastCorrection": ("correction",),
}
_ALWAYS_WHOLE: Final = ("Experiment",)  # An answer has every field, though its type has defaults.


def _reference(kind: Any) -> Json:
    return {"$ref": f"#/components/schemas/{kind.__name__}"}


def _parameters(operation: Operation) -> Iterator[Json]:
    for name in re.findall(r"{(\w+)}", operation.path):
        schema = {"type": "string", "minLength": 1, "maxLength": MAX_NAME_BYTES}
        yield {"name": name, "in": "path", "required": True, "schema": schema, "example": _EXAMPLE_NAMES[name]}
    for name, schema in json.schema(operation.query)["$defs"][operation.query.__name__]["properties"].items():
        if name == "labels":
            pattern = {f"^{re.escape(LABEL_PREFIX)}": {"type": "string"}}
            schema = {"type": "object", "patternProperties": pattern, "additionalProperties": False}
            about = f"{LABEL_PREFIX}NAME=VALUE, for each label that must have exactly this value."
            yield {
                "name": name,
                "in": "query",
                "description": about,
                "style": "form",
                "explode": True,
                "schema": schema,
            }
        elif "anyOf" in schema:  # A query has no null.
            present = next(each for each in schema["anyOf"] if each.get("type") != "null")
            yield {"name": name, "in": "query", "description": schema.get("description", ""), "schema": present}
        else:
            yield {"name": name, "in": "query", "description": schema.pop("description", ""), "schema": schema}


def _responses(operation: Operation) -> Json:
    content = {"application/json": {"schema": _reference(operation.answer)}}
    if "format" in operation.query.__struct_fields__:
        content["text/csv"] = {"schema": {"type": "string"}}
    statuses = set(_ANY_REQUEST)
    if operation.body or "{" in operation.path:
        statuses.add(404)
    if operation.body:
        statuses.add(415)
    if operation.event:
        statuses |= {409, 504}
    responses: Json = {"200": {"description": "The present state.", "content": content}}
    for status in sorted(statuses):
        codes = " or ".join(f"`{code}`" for code, its_status in STATUSES.items() if its_status == status)
        responses[str(status)] = {
            "description": codes,
            "content": {PROBLEM_JSON: {"schema": _reference(ProblemDocument)}},
        }
    return responses


def _operation(operation: Operation) -> Json:
    described: Json = {
        "operationId": operation.name,
        "summary": operation.summary,
        "parameters": list(_parameters(operation)),
        "responses": _responses(operation),
    }
    if operation.body:
        content = {"application/json": {"schema": _reference(operation.body), "example": operation.example}}
        described["requestBody"] = {"required": True, "content": content}
    return described


def _components(operations: Sequence[Operation]) -> Json:
    kinds = [ProblemDocument, *(kind for each in operations for kind in (each.answer, each.body) if kind)]
    _, components = json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    messages = _RECORDS | {each.body.__name__: (each.event,) for each in operations if each.event}
    for name, message_types in messages.items():
        # The Avro schemas say what each field means.
        for field in (field for kind in message_types for field in schemas.current(kind).schema["fields"]):
            if field["name"] in components[name]["properties"] and "doc" in field:
                components[name]["properties"][field["name"]].setdefault("description", field["doc"])
    for name in _ALWAYS_WHOLE:
        components[name]["required"] = list(components[name]["properties"])
    return components


def openapi_document(operations: Sequence[Operation], needs_token: bool) -> Json:
    paths: Json = {}
    for operation in operations:
        paths.setdefault(PREFIX + operation.path, {})[operation.method.lower()] = _operation(operation)
    itself = {"200": {"description": "This.", "content": {"application/json": {"schema": {"type": "object"}}}}}
    refusal = {"description": "A refusal.", "content": {PROBLEM_JSON: {"schema": _reference(ProblemDocument)}}}
    paths[f"{PREFIX}/openapi.json"] = {
        "get": {"operationId": "openapi", "summary": "This document", "responses": itself | {"4XX": refusal}}
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "fdrstream", "version": version("fdrstream"), "description": _ABOUT},
        "servers": [{"url": "..", "description": "Where this document came from, under any path of a proxy."}],
        "paths": paths,
        "components": {
            "schemas": _components(operations),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"token": []}] if needs_token else [],
    }
