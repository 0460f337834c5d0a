"""Schemas by id from a Confluent-compatible schema registry."""

import json
from collections.abc import Callable
from io import BytesIO
from typing import Any, TypeVar
from urllib.parse import urlsplit

import fastavro
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from processor.errors import FdrstreamError, Unavailable
from processor.wire import schemas
from processor.wire.payload import Malformed

T = TypeVar("T")
_SCHEMA_NOT_FOUND = 40403
_REJECTED = (409, 422)


class ForeignSchema:
    """A writer's schema, older or newer than ours. Missing fields take defaults, and unknown ones are ignored."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._parsed: Any = fastavro.parse_schema(schema, named)
        if not isinstance(self._parsed, dict) or self._parsed["type"] != "record":
            raise ValueError("it is not a record")
        _least_bytes(self._parsed, named, ())
        self.type = schemas.message_type(self._parsed["name"])

    def read(self, data: bytes, start: int) -> dict[str, Any]:
        fields: Any = fastavro.schemaless_reader(BytesIO(data[start:]), self._parsed)
        return dict(fields)


def _least_bytes(schema: Any, named: dict[str, Any], within: tuple[str, ...]) -> int:
    """Refuses a schema under which a few bytes could declare unbounded work."""
    if isinstance(schema, str):
        return _least_bytes(named[schema], named, within) if schema in named else int(schema != "null")
    if isinstance(schema, list):
        return 1 + min(_least_bytes(branch, named, within) for branch in schema)
    if schema["type"] == "record":
        if schema["name"] in within:
            raise ValueError("it is recursive")
        return sum(_least_bytes(field["type"], named, (*within, schema["name"])) for field in schema["fields"])
    if schema["type"] == "array" and not _least_bytes(schema["items"], named, within):
        raise ValueError("it has an array of items that take no bytes")
    if schema["type"] == "map":
        _least_bytes(schema["values"], named, within)
    return int(schema.get("size", schema["type"] != "null"))


class Registry:
    """Only the registry's word that it has no such schema is final. Any other failure raises `Unavailable`."""

    def __init__(self, url: str, user: str | None = None, password: str | None = None, ca: str | None = None) -> None:
        parts = urlsplit(url)
        self._address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise FdrstreamError("--schema-registry must be a URL that starts with http:// or https://")
        config: dict[str, Any] = {"url": url, "timeout": 3, "max.retries": 0}
        if user:
            config["basic.auth.user.info"] = f"{user}:{password or ''}"
        if ca:
            config["ssl.ca.location"] = ca
        self._client = SchemaRegistryClient(config)
        self._known: dict[int, schemas.OwnSchema | ForeignSchema] = {}

    def _ask(self, question: Callable[[], T]) -> T:
        try:
            return question()
        except Exception as error:
            if isinstance(error, SchemaRegistryError) and error.error_code == _SCHEMA_NOT_FOUND:
                raise Malformed("the schema registry does not know the message's schema id") from None
            if isinstance(error, SchemaRegistryError) and error.http_status_code in _REJECTED:
                raise FdrstreamError(f"the schema registry at {self._address} refuses a schema: {error}") from None
            raise Unavailable(f"the schema registry at {self._address} does not answer: {error}") from None

    def _referenced(self, schema: Schema) -> list[str]:
        """The texts of the schemas that this one names, each after those that it needs."""
        texts: list[str] = []
        for reference in schema.references or ():
            subject = str(reference.subject)
            version = reference.version or -1
            found = self._ask(lambda: self._client.get_version(subject, version)).schema  # noqa: B023
            texts += [*self._referenced(found), found.schema_str or ""]
        return list(dict.fromkeys(texts))

    def schema(self, schema_id: int) -> schemas.OwnSchema | ForeignSchema:
        if schema_id not in self._known:
            if not 0 < schema_id < 2**31:
                raise Malformed(f"no schema registry gives out the schema id {schema_id}")
            found = self._ask(lambda: self._client.get_schema(schema_id))
            referenced = self._referenced(found)
            named: dict[str, Any] = {}
            try:
                for text in referenced:
                    fastavro.parse_schema(json.loads(text), named)
                self._known[schema_id] = ForeignSchema(schema := json.loads(found.schema_str or ""), named)
            except Exception as error:
                raise Malformed(f"schema {schema_id} is no Avro schema that can be used: {error}") from None
            for own in schemas.by_header().values():
                if own.schema == schema:
                    self._known[schema_id] = own
        return self._known[schema_id]

    def prefix(self, topic: str, own: schemas.OwnSchema, shared_topic: bool = False) -> bytes:
        """Register one of our schemas, and return what goes before each message.

        The subject is the one that Confluent's topic name strategy gives, or topic and record name on a shared topic.
        """
        subject = f"{topic}-{own.name if shared_topic else 'value'}"
        return b"\0" + self._ask(lambda: self._client.register_schema(subject, Schema(own.text, "AVRO"))).to_bytes(4)
