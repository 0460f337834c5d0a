"""The Avro schemas in `schemas/`, by message type and by fingerprint.

A superseded version lies in the folder `revision-N`, for the last revision that had no newer one.
"""

import json
import re
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Final

from fastavro.schema import expand_schema, fingerprint, to_parsing_canonical_form

from processor.common.revisions import FIRST_REVISION, REVISION, REVISIONS
from processor.engine.events import EVENT_TYPES
from processor.engine.records import RECORD_TYPES
from processor.wire.avro_codegen import Reader, Schema, Writer, reader_for, writer_for
from processor.wire.schema_additions import Additions

SINGLE_OBJECT_MARKER: Final = b"\xc3\x01"
SINGLE_OBJECT_HEADER_BYTES: Final = 10

_PACKAGE: Final = Path(__file__).parent.parent
# A wheel has the folder inside the package, and a checkout beside it.
FOLDER: Final = _PACKAGE / "schemas" if (_PACKAGE / "schemas").is_dir() else _PACKAGE.parent / "schemas"


def message_type(record_name: str) -> str:
    """fdrstream.ExperimentStarted gives experiment-started."""
    return re.sub("(?<=[a-z])(?=[A-Z])", "-", record_name.rpartition(".")[2]).lower()


class OwnSchema:
    """One version of a schema. `since` is the first revision that knew it."""

    def __init__(self, path: Path, since: int) -> None:
        self.since = since
        self.text = path.read_text(encoding="utf-8")
        self.schema: Schema = json.loads(self.text)
        self.name = f"{self.schema['namespace']}.{self.schema['name']}"
        self.type = message_type(self.name)

    @cached_property
    def header(self) -> bytes:
        """What single-object encoding puts before a message."""
        digest = fingerprint(to_parsing_canonical_form(self.schema), "CRC-64-AVRO")
        return SINGLE_OBJECT_MARKER + bytes.fromhex(digest)

    @cached_property
    def additions(self) -> Additions:
        """What later versions have beyond this one."""
        old: Any = expand_schema(self.schema)
        new: Any = expand_schema(current(self.type).schema)
        return Additions(old, new)

    @cached_property
    def write(self) -> Writer:
        return writer_for(self.schema)

    @cached_property
    def _read(self) -> Reader:
        return reader_for(
            self.schema,
            flat_only=not REVISIONS[self.since].reads_nested_avro_itself,
            # In an event null means absent, and most fields are.
            omit_nulls=self.type in EVENT_TYPES,
        )

    def read(self, data: bytes, start: int) -> dict[str, Any]:
        fields, end = self._read(data, start)
        if end != len(data):
            raise ValueError("the length does not fit the schema")
        return fields


@cache
def versions(kind: str) -> tuple[OwnSchema, ...]:
    """Oldest first."""
    found = []
    since = (EVENT_TYPES.get(kind) or RECORD_TYPES[kind]).since
    for revision in range(since, REVISION):
        if (path := FOLDER / f"revision-{revision}" / f"{kind}.avsc").exists():
            found.append(OwnSchema(path, since))
            since = revision + 1
    return (*found, OwnSchema(FOLDER / f"{kind}.avsc", since))


def current(kind: str) -> OwnSchema:
    return versions(kind)[-1]


@cache
def newest_known_to(kind: str, revision: int) -> OwnSchema:
    return [schema for schema in versions(kind) if schema.since <= revision][-1]


def oldest_for(kind: str, record: object) -> OwnSchema:
    """Readers know only the fingerprints that they were built with, so the oldest that fits reaches the most."""
    return next(schema for schema in versions(kind) if schema.additions.are_unused_in(record))


@cache
def by_header() -> dict[bytes, OwnSchema]:
    """Every version ever released."""
    return {schema.header: schema for kind in (*EVENT_TYPES, *RECORD_TYPES) for schema in versions(kind)}


def first_revision_to_read(data: bytes) -> int:
    """Of an encoded record. Any revision reads JSON, or Avro whose schema a registry gives."""
    schema = by_header().get(data[:SINGLE_OBJECT_HEADER_BYTES])
    return schema.since if schema else FIRST_REVISION
