"""What one fetch from Kafka adds to the model."""

from contextlib import suppress
from typing import Final

from msgspec import DecodeError, msgpack, structs

from processor.cluster.offsets import Offsets
from processor.cluster.output_reader import OutputReader
from processor.cluster.position import POSITION_KEY, Position
from processor.cluster.reading import Message
from processor.cluster.topics import short_name_of
from processor.common.errors import Refusal
from processor.common.store import NewerState, unpack
from processor.engine.events import Configuration
from processor.engine.records import Notice, Progress, Record
from processor.gateway.model.packing import REVISION_OF_0_2, Entry, pack
from processor.gateway.model.read_model import ModelProgress, UnreadRecord
from processor.gateway.model.worker_rows import StoredRow, row_worth_keeping, stream_and_name
from processor.procedures.catalogue import Settings, resolve_settings
from processor.wire.event_codec import decode_event
from processor.wire.schemas import first_revision_to_read

_GREATEST: Final = 2**62  # SQLite's integers end soon after.


def entry_of(message: Message, reader: OutputReader) -> Entry | None:
    """None for what is no record, or has a number that the model cannot hold."""
    record = reader.record_in(message)
    if record is None or _greatest_number_in(record) > _GREATEST:
        return None
    try:
        packed = pack(record)
    except OverflowError:
        return None
    return Entry(
        record,
        packed=packed,
        partition=message.partition(),
        offset=message.offset(),
        published_at=message.timestamp()[1],
        is_beyond_0_2=first_revision_to_read(message.value() or b"") > REVISION_OF_0_2,
    )


def _greatest_number_in(record: Record) -> int:
    """Of those that have columns."""
    look = record.look if type(record) is Progress else 0
    return max(abs(record.index or 0), abs(record.time or 0), abs(record.offset), abs(look))


def offsets_by_topic(offsets: Offsets) -> dict[str, list[int]]:
    """Each topic's partitions must come in order."""
    by_topic: dict[str, list[int]] = {}
    for (topic, _), offset in offsets.items():
        by_topic.setdefault(topic, []).append(offset)
    return by_topic


class ModelUpdate:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.settings: dict[str, Settings] = {}
        self.plans: list[StoredRow] = []
        self.processed: dict[int, int] = {}
        self.unreadable = 0
        self._unread: list[UnreadRecord] = []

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

    def take_unread(self, message: Message, before: ModelProgress) -> bool:
        """Returns whether it is the first of its stream and topic."""
        unread = UnreadRecord(
            topic=short_name_of(message.topic()),
            stream=(message.key() or b"").decode(errors="replace"),
            partition=message.partition(),
            offset=message.offset(),
        )
        earlier = (*before.unread, *self._unread)
        is_first = not any((each.topic, each.stream) == (unread.topic, unread.stream) for each in earlier)
        if is_first:
            self._unread.append(unread)
        return is_first

    def take_acknowledgements(self) -> None:
        """Without the changelog, a stream's settings show only in the input that a notice quotes."""
        for entry in self.entries:
            if isinstance(entry.record, Notice):
                self._take_acknowledgement(entry.record)

    def _take_acknowledgement(self, notice: Notice) -> None:
        if notice.stream and notice.experiment_id is None and notice.code in ("accepted", "duplicate"):
            with suppress(Refusal):
                if isinstance(given := decode_event(notice.input).body, Configuration):
                    self.settings[notice.stream] = resolve_settings(given.procedure, given.alpha, given.params)

    def progress(self, before: ModelProgress, reached: Offsets) -> ModelProgress:
        return structs.replace(
            before,
            offsets=offsets_by_topic(reached),
            processed=before.processed | self.processed,
            records=before.records + len(self.entries),
            unreadable=before.unreadable + self.unreadable,
            unread=(*before.unread, *self._unread),
        )
