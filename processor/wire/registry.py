"""Schemas by id from a Confluent-compatible schema registry."""

import json
import time
from collections.abc import Callable
from io import BytesIO
from typing import Any, Final, TypeVar
from urllib.parse import urlsplit
from uuid import UUID

import fastavro
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from processor.common.errors import FdrstreamError, Unavailable
from processor.common.revisions import REVISIONS
from processor.common.tls import accept_private_authorities
from processor.wire import schemas
from processor.wire.payload import Malformed, NotKnownYet

T = TypeVar("T")
_SCHEMA_NOT_FOUND: Final = 40403
_REJECTED: Final = (409, 422)
_NO_LOGIN: Final = 401
_FORBIDDEN: Final = 403
_DOUBT_AGAIN_SECONDS: Final = 600.0  # An id that was unknown can be given out later.


class ForeignSchema:
    """A writer's schema, older or newer than ours. Missing fields take defaults, and unknown ones are ignored."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._parsed: Any = fastavro.parse_schema(schema, named)
        if not isinstance(self._parsed, dict) or self._parsed["type"] != "record":
            raise ValueError("it is not a record")
        _least_bytes(self._parsed, named, ())
        self.type = schemas.message_type(self._parsed["name"])

    def read(self, data: bytes, start: int) -> dict[str, Any]:
        buffer = BytesIO(data[start:])
        fields: Any = fastavro.schemaless_reader(buffer, self._parsed)
        if start == 0 and buffer.read(1):  # With the id in a header, only this shows that the message has a prefix too.
            raise ValueError("the length does not fit the schema")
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


def _uuids_as_text(schema: Any) -> Any:
    """Or fastavro gives objects, which are no names, and fails on an id that is no UUID."""
    if isinstance(schema, list):
        return [_uuids_as_text(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if schema.get("type") == "string" and schema.get("logicalType") == "uuid":
        return "string"
    return {name: _uuids_as_text(value) for name, value in schema.items()}


def _usable(text: str, referenced: list[str], revision: int) -> schemas.OwnSchema | ForeignSchema:
    *needed, schema = [json.loads(each) for each in (*referenced, text)]
    for own in schemas.by_header().values():
        if own.schema == schema:
            return own
    if REVISIONS[revision].reads_all_schema_ids:
        *needed, schema = _uuids_as_text([*needed, schema])
    named: dict[str, Any] = {}
    for each in needed:
        fastavro.parse_schema(each, named)
    return ForeignSchema(schema, named)


class Registry:
    """Its word that it has no such schema is final, once it has kept to it for `doubt` seconds.

    A refused login raises `FdrstreamError`, and any other failure `Unavailable`.
    """

    def __init__(
        self, url: str, user: str | None = None, password: str | None = None, ca: str | None = None, doubt: float = 0.0
    ) -> None:
        parts = urlsplit(url)
        self._where = f"the schema registry at {parts._replace(netloc=parts.netloc.rpartition('@')[2]).geturl()}"
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise FdrstreamError("--schema-registry must be a URL that starts with http:// or https://")
        config: dict[str, Any] = {"url": url, "timeout": 3, "max.retries": 0}
        if user:
            config["basic.auth.user.info"] = f"{user}:{password or ''}"
        if ca:
            config["ssl.ca.location"] = ca
        self._client = SchemaRegistryClient(config)
        accept_private_authorities(self._client._rest_client.verify)
        self._doubt = doubt
        self._known: dict[tuple[bytes, int], schemas.OwnSchema | ForeignSchema] = {}
        self._unknown_since: dict[bytes, float] = {}

    def check_login(self) -> None:
        """An outage is no mistake, and a user may well be forbidden to list the subjects."""
        try:
            self._client.get_subjects()
        except Exception as error:
            if getattr(error, "http_status_code", None) == _NO_LOGIN:
                raise self._turned_away(_NO_LOGIN) from None

    def _turned_away(self, status: int) -> FdrstreamError:
        settings = "FDRSTREAM_SCHEMA_REGISTRY_USERNAME and FDRSTREAM_SCHEMA_REGISTRY_PASSWORD"
        return FdrstreamError(f"{self._where} answers {status}; check {settings}, and that user's rights")

    def _ask(self, question: Callable[[], T]) -> T:
        try:
            return question()
        except Exception as error:
            status = getattr(error, "http_status_code", None)
            if isinstance(error, SchemaRegistryError) and error.error_code == _SCHEMA_NOT_FOUND:
                raise Malformed("the schema registry does not know the message's schema id") from None
            if status in _REJECTED:
                raise FdrstreamError(f"{self._where} refuses a schema: {error}") from None
            if status in (_NO_LOGIN, _FORBIDDEN):
                raise self._turned_away(status) from None
            raise Unavailable(f"{self._where} does not answer: {error}") from None

    def _referenced(self, schema: Schema) -> list[str]:
        """The texts of the schemas that this one names, each after those that it needs."""
        texts: list[str] = []
        for reference in schema.references or ():
            subject = str(reference.subject)
            version = reference.version or -1
            found = self._ask(lambda: self._client.get_version(subject, version, deleted=True)).schema  # noqa: B023
            texts += [*self._referenced(found), found.schema_str or ""]
        return list(dict.fromkeys(texts))

    def _fetch(self, schema_id: bytes) -> Schema:
        by_guid = schema_id[0] == 1
        number = int.from_bytes(schema_id[1:])
        if not by_guid and not 0 < number < 2**31:
            raise Malformed(f"no schema registry gives out the schema id {number}")
        try:
            return self._ask(lambda: self._by_guid(UUID(int=number)) if by_guid else self._client.get_schema(number))
        except Malformed:
            if self._doubts(schema_id):
                raise NotKnownYet(f"{self._where} does not know a message's schema id, and is asked again") from None
            raise

    def _by_guid(self, guid: UUID) -> Schema:
        try:
            return self._client.get_schema_by_guid(str(guid))
        except SchemaRegistryError as error:
            if error.http_status_code == 404:  # Also from a registry that has no GUIDs.
                error.error_code = _SCHEMA_NOT_FOUND
            raise

    def _doubts(self, schema_id: bytes) -> bool:
        if not self._doubt:
            return False
        now = time.monotonic()
        oldest = next(iter(self._unknown_since.values()), now)
        if now - oldest > _DOUBT_AGAIN_SECONDS:
            self._unknown_since = {}
        return now - self._unknown_since.setdefault(schema_id, now) < self._doubt

    def schema(self, schema_id: bytes, revision: int) -> schemas.OwnSchema | ForeignSchema:
        if (schema_id, revision) not in self._known:
            found = self._fetch(schema_id)
            referenced = self._referenced(found)
            try:
                self._known[schema_id, revision] = _usable(found.schema_str or "", referenced, revision)
            except Exception as error:
                raise Malformed(f"the message's schema is no Avro schema that can be used: {error}") from None
        return self._known[schema_id, revision]

    def prefix(self, topic: str, own: schemas.OwnSchema, shared_topic: bool = False) -> bytes:
        """Register one of our schemas, and return what goes before each message.

        The subject is the one that Confluent's topic name strategy gives, or topic and record name on a shared topic.
        """
        subject = f"{topic}-{own.name if shared_topic else 'value'}"
        return b"\0" + self._ask(lambda: self._client.register_schema(subject, Schema(own.text, "AVRO"))).to_bytes(4)
