"""What one fetch from Kafka adds to the model."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Final

from msgspec import DecodeError, structs

from processor.cluster.admin import TopicAndPartition
from processor.cluster.position import POSITION_KEY, Position
from processor.cluster.reading import Message
from processor.engine.events import Configuration
from processor.engine.records import Notice
from processor.engine.state import KEY_SEPARATOR
from processor.errors import Refusal
from processor.gateway.model.read_model import Entry, Progress
from processor.procedures.catalogue import Settings, resolve_settings
from processor.store import NewerState, unpack
from processor.wire.events import decode_event

_SETTINGS_SUFFIX: Final = KEY_SEPARATOR + b"settings"


class Batch:
    def __init__(self, before: Progress) -> None:
        self._before = before
        self.entries: list[Entry] = []
        self.settings: dict[str, Settings] = {}
        self.processed: dict[int, int] = {}
        self.unreadable = 0

    @property
    def has_news(self) -> bool:
        return bool(self.entries or self.settings or self.processed or self.unreadable)

    def take_state(self, message: Message) -> None:
        key = message.key() or b""
        if key == POSITION_KEY or key.endswith(_SETTINGS_SUFFIX):
            with suppress(DecodeError, NewerState, IndexError, UnicodeError):
                if key == POSITION_KEY:
                    self.processed[message.partition()] = unpack(message.value() or b"", Position).offset
                else:
                    self.settings[key.removesuffix(_SETTINGS_SUFFIX).decode()] = unpack(
                        message.value() or b"", Settings
                    )

    def take_acknowledgement(self, notice: Notice) -> None:
        """Without the changelog, a stream's settings show only in the input that a notice quotes."""
        if notice.stream and notice.experiment_id is None and notice.code in ("accepted", "duplicate"):
            with suppress(Refusal):
                if isinstance(given := decode_event(notice.input).body, Configuration):
                    self.settings[notice.stream] = resolve_settings(given.procedure, given.alpha, given.params)

    def progress(self, reached: Mapping[TopicAndPartition, int]) -> Progress:
        offsets: dict[str, list[int]] = {}
        for (topic, _), offset in reached.items():
            offsets.setdefault(topic, []).append(offset)
        return structs.replace(
            self._before,
            offsets=offsets,
            processed=self._before.processed | self.processed,
            records=self._before.records + len(self.entries),
            unreadable=self._before.unreadable + self.unreadable,
        )
