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
from processor.gateway.model.packing import Entry
from processor.gateway.model.plans import may_have_a_plan
from processor.gateway.model.read_model import Progress
from processor.procedures.catalogue import Settings, resolve_settings
from processor.store import NewerState, unpack
from processor.wire.events import decode_event

_ROW_PREFIX: Final = b"row/"


class Batch:
    def __init__(self, before: Progress) -> None:
        self._before = before
        self.entries: list[Entry] = []
        self.settings: dict[str, Settings] = {}
        self.plans: list[tuple[str, str, bytes]] = []
        self.processed: dict[int, int] = {}
        self.unreadable = 0

    @property
    def has_news(self) -> bool:
        return bool(self.entries or self.settings or self.plans or self.processed or self.unreadable)

    def take_state(self, message: Message) -> None:
        key = message.key() or b""
        value = message.value() or b""
        stream, _, name = key.partition(KEY_SEPARATOR)
        with suppress(DecodeError, NewerState, IndexError, UnicodeError):
            if name.startswith(_ROW_PREFIX):
                if may_have_a_plan(value):
                    self.plans.append((stream.decode(), name.removeprefix(_ROW_PREFIX).decode(), value))
            elif name == b"settings":
                self.settings[stream.decode()] = unpack(value, Settings)
            elif key == POSITION_KEY:
                self.processed[message.partition()] = unpack(value, Position).offset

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
