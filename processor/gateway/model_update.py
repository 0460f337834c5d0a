"""What one fetch from Kafka adds to the model."""

from contextlib import suppress

from msgspec import DecodeError, msgpack, structs

from processor.cluster.offsets import Offsets
from processor.cluster.position import POSITION_KEY, Position
from processor.cluster.reading import Message
from processor.cluster.topics import short_name_of
from processor.common.errors import Refusal
from processor.common.store import NewerState, unpack
from processor.engine.events import Configuration
from processor.engine.records import Notice
from processor.gateway.model.packing import Entry
from processor.gateway.model.read_model import ModelProgress, UnreadRecord
from processor.gateway.model.worker_rows import StoredRow, row_worth_keeping, stream_and_name
from processor.procedures.catalogue import Settings, resolve_settings
from processor.wire.event_codec import decode_event


def offsets_by_topic(offsets: Offsets) -> dict[str, list[int]]:
    """Each topic's partitions must come in order."""
    by_topic: dict[str, list[int]] = {}
    for (topic, _), offset in offsets.items():
        by_topic.setdefault(topic, []).append(offset)
    return by_topic


class ModelUpdate:
    def __init__(self, before: ModelProgress) -> None:
        self._before = before
        self.entries: list[Entry] = []
        self.settings: dict[str, Settings] = {}
        self.plans: list[StoredRow] = []
        self.processed: dict[int, int] = {}
        self.unreadable = 0
        self.unread = {(each.topic, each.stream): each for each in before.unread}

    @property
    def has_news(self) -> bool:
        return bool(self.entries or self.settings or self.plans or self.processed or self.unreadable)

    def take_state(self, message: Message) -> None:
        key = message.key() or b""
        value = message.value() or b""
        stream, name = stream_and_name(key)
        with suppress(DecodeError, NewerState, IndexError, UnicodeError):
            if row := row_worth_keeping(stream, name, value):
                self.plans.append(row)
            elif name == b"settings":
                self.settings[stream.decode()] = unpack(value, Settings)
            elif key == POSITION_KEY:
                # Whatever its format, or under newer workers every write would wait for it in vain.
                self.processed[message.partition()] = msgpack.decode(value[1:], type=Position).offset

    def take_unread(self, message: Message) -> bool:
        """Returns whether it is the first of its stream and topic."""
        unread = UnreadRecord(
            topic=short_name_of(message.topic()),
            stream=(message.key() or b"").decode(errors="replace"),
            partition=message.partition(),
            offset=message.offset(),
        )
        return self.unread.setdefault((unread.topic, unread.stream), unread) is unread

    def take_acknowledgement(self, notice: Notice) -> None:
        """Without the changelog, a stream's settings show only in the input that a notice quotes."""
        if notice.stream and notice.experiment_id is None and notice.code in ("accepted", "duplicate"):
            with suppress(Refusal):
                if isinstance(given := decode_event(notice.input).body, Configuration):
                    self.settings[notice.stream] = resolve_settings(given.procedure, given.alpha, given.params)

    def progress(self, reached: Offsets) -> ModelProgress:
        return structs.replace(
            self._before,
            offsets=offsets_by_topic(reached),
            processed=self._before.processed | self.processed,
            records=self._before.records + len(self.entries),
            unreadable=self._before.unreadable + self.unreadable,
            unread=tuple(self.unread.values()),
        )
