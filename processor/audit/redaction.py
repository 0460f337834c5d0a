"""Takes listed texts out of inputs, in the places on which no level or verdict depends."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Final

from msgspec import structs

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.engine.events import Event, Unusable
from processor.engine.records import Notice, Record
from processor.wire.event_codec import decode_event, encode_event, event_from_fields, fields_of

SHORTEST_TEXT: Final = 3
MOST_TEXTS: Final = 10_000
_FREE_TEXT: Final = ("labels", "actor", "reason", "cause", "remedy")
_STAND_IN: Final = "[redacted {}]"


def _spellings(text: str) -> set[str]:
    """In a refused input it may be escaped as in JSON, or be in UTF-16."""
    in_utf_16 = text.encode("utf-16-le").rstrip(b"\0").decode(errors="surrogateescape")
    return {text, json.dumps(text)[1:-1], in_utf_16}


class Redaction:
    """Case plays no part. Each text gets a stand-in of its own, so that two labels which differed still do."""

    def __init__(self, lines: Iterable[str], source: str) -> None:
        texts = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
        if not 0 < len(texts) <= MOST_TEXTS:
            raise FdrstreamError(f"{source} must have from 1 to {MOST_TEXTS:,} texts, one on each line")
        for number, text in texts.items():
            if len(text) < SHORTEST_TEXT or text.lower() in _STAND_IN.format(""):
                raise FdrstreamError(f"line {number} of {source} is too short to be told from other text")
        spelt = {spelling: number for number, text in reversed(texts.items()) for spelling in _spellings(text)}
        longest_first = sorted(spelt, key=lambda each: (-len(each), each))
        self._pattern = re.compile("|".join(map(re.escape, longest_first)), re.IGNORECASE)
        self._lines = {spelling.casefold(): number for spelling, number in spelt.items()}
        self._source = source
        self.lines_not_found = set(texts)

    def _line_of(self, found: re.Match[str]) -> int:
        return self._lines.get(found[0].casefold(), 0)

    def _stand_in(self, found: re.Match[str]) -> str:
        self.lines_not_found.discard(self._line_of(found))
        return _STAND_IN.format(self._line_of(found))

    def _without(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._pattern.sub(self._stand_in, value)
        if isinstance(value, dict):
            return {self._without(name): self._without(each) for name, each in value.items()}
        return [self._without(each) for each in value] if isinstance(value, list | tuple) else value

    def input_of(self, event: Event, data: bytes | None, was_refused: bool) -> tuple[Event, bytes | None]:
        """An event is written anew, since its bytes can also have the text in a field that no worker reads."""
        if isinstance(event.body, Unusable):
            return self._unusable(event, event.body, data)
        fields = fields_of(event)
        for name, value in fields.items():
            if name in _FREE_TEXT or (was_refused and name != "type"):
                fields[name] = self._without(value)
            elif name != "type" and (found := self._found_in(value)):
                about = f"{quoted(event.experiment_id or '')} of the stream {quoted(event.stream)}"
                problem = f"the text in line {self._line_of(found)} of {self._source} is in the {name} of {about}"
                raise FdrstreamError(f"{problem}, which a copy must keep; list a longer text, or leave the line out")
        redacted = event_from_fields(fields, event.revision)
        return redacted, _bytes_for(redacted, fields)

    def _found_in(self, value: Any) -> re.Match[str] | None:
        if isinstance(value, str):
            return self._pattern.search(value)
        parts = (
            [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
        )
        return next(filter(None, map(self._found_in, parts)), None)

    def _unusable(self, event: Event, body: Unusable, data: bytes | None) -> tuple[Event, bytes | None]:
        data = data and self._without(data.decode(errors="surrogateescape")).encode(errors="surrogateescape")
        # A message can quote a text in part, so the one that the new bytes give is preferred.
        again = decode_event(data, revision=event.revision).body
        message = again.message if isinstance(again, Unusable) and again.code == body.code else body.message
        refusal = structs.replace(
            body, message=self._without(body.message if body.is_carried else message), is_carried=True
        )
        names = {"stream": self._without(event.stream), "experiment_id": self._without(event.experiment_id)}
        return structs.replace(event, body=refusal, **names), data

    def record_of(self, record: Record) -> Record:
        """As far as the comparison with the copy goes."""
        if not isinstance(record, Notice):
            return record
        return structs.replace(
            record, stream=self._without(record.stream), experiment_id=self._without(record.experiment_id)
        )


def _bytes_for(event: Event, fields: dict[str, Any]) -> bytes:
    if not isinstance(event.body, Unusable):
        with suppress(TypeError):
            as_json = json.dumps(fields, ensure_ascii=False, separators=(",", ":")).encode(errors="surrogatepass")
            if decode_event(as_json, revision=event.revision) == event:
                return as_json
        if decode_event(as_avro := encode_event(event), revision=event.revision) == event:
            return as_avro
    about = f"{quoted(fields.get('experiment_id', ''))} of the stream {quoted(event.stream)}"
    cause = event.body.message if isinstance(event.body, Unusable) else "it would be read otherwise"
    raise FdrstreamError(f"an event of {about} cannot be redacted: {cause}")
