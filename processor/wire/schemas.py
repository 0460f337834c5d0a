"""The Avro schemas in `schemas/`, by message type and by fingerprint."""

import json
import re
from functools import cache, cached_property
from pathlib import Path
from typing import Final

from fastavro.schema import fingerprint, to_parsing_canonical_form

from processor.wire.specialise import Reader, Schema, Writer, reader_for, writer_for

SINGLE_OBJECT_MARKER: Final = b"\xc3\x01"
SINGLE_OBJECT_HEADER_BYTES: Final = 10

_PACKAGE: Final = Path(__file__).parent.parent
# A wheel has the folder inside the package, and a checkout beside it.
FOLDER: Final = _PACKAGE / "schemas" if (_PACKAGE / "schemas").is_dir() else _PACKAGE.parent / "schemas"


def message_type(record_name: str) -> str:
    """fdrstream.ExperimentStarted gives experiment-started."""
    return re.sub("(?<=[a-z])(?=[A-Z])", "-", record_name.rpartition(".")[2]).lower()


def single_object_header(schema: Schema) -> bytes:
    return SINGLE_OBJECT_MARKER + bytes.fromhex(fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO"))


class OwnSchema:
    def __init__(self, path: Path) -> None:
        self.text = path.read_text(encoding="utf-8")
        self.schema: Schema = json.loads(self.text)
        self.name = f"{self.schema['namespace']}.{self.schema['name']}"
        self.type = message_type(self.name)

    @cached_property
    def header(self) -> bytes:
        return single_object_header(self.schema)

    @cached_property
    def read(self) -> Reader:
        return reader_for(self.schema)

    @cached_property
    def write(self) -> Writer:
        return writer_for(self.schema)


@cache
def current(kind: str) -> OwnSchema:
    return OwnSchema(FOLDER / f"{kind}.avsc")


@cache
def by_header() -> dict[bytes, OwnSchema]:
    """Every version ever released. A superseded schema moves to a subfolder, so that old logs stay readable."""
    return {schema.header: schema for schema in map(OwnSchema, FOLDER.rglob("*.avsc"))}
