"""Kafka's record batches, read in bounded memory.

aiokafka's fast parser unpacks a whole batch at once, and raises on a header whose name is not UTF-8. A batch that is
large, or has such a header, goes through the slow parser here instead, which takes one record at a time.
"""

from collections.abc import Iterator
from functools import cache, partial
from io import BufferedReader, BytesIO
from struct import Struct
from typing import IO, Any, Final, NamedTuple
from zlib import crc32

import cramjam
from aiokafka.codec import snappy_decode
from aiokafka.errors import CorruptRecordException
from aiokafka.record.memory_records import MemoryRecords

from processor.cluster.large_values import CutValue
from processor.engine.records import NOTICE_INPUT_BYTES
from processor.wire.headers import Header

MOST_BYTES: Final = 2 * 2**20  # Of a batch that is unpacked at once, and of a value that is held whole.
MOST_RECORDS: Final = 50_000
_PREFIX: Final = Struct(">qi4xb")  # The first offset, the length of the rest, and the format.
_BEFORE_LENGTH: Final = 12
_HEADER: Final = Struct(">q13xhi8xqq6xi")
_CODECS: Final = {1: "gzip", 3: "lz4", 4: "zstd"}
_SNAPPY: Final = 2
_SNAPPY_MOST_RATIO: Final = 22


class BatchHeader(NamedTuple):
    base_offset: int
    attributes: int
    last_distance: int
    timestamp: int
    producer_id: int
    records: int

    @property
    def next_offset(self) -> int:
        return self.base_offset + self.last_distance + 1

    @property
    def codec(self) -> int:
        return self.attributes & 0x07

    @property
    def is_transactional(self) -> bool:
        return bool(self.attributes & 0x10)

    @property
    def is_control(self) -> bool:
        return bool(self.attributes & 0x20)


class SlowRecord(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[Header]


def batches_in(data: bytes) -> Iterator[bytes]:
    """A fetch can end in the middle of one."""
    at = 0
    while at + _PREFIX.size <= len(data):
        end = at + _BEFORE_LENGTH + _PREFIX.unpack_from(data, at)[1]
        if end > len(data):
            return
        yield data[at:end]
        at = end


def header_of(batch: bytes) -> BatchHeader:
    if _PREFIX.unpack_from(batch)[2] >= 2:
        return BatchHeader._make(_HEADER.unpack_from(batch))
    records = list(MemoryRecords(batch).next_batch())  # The format from before transactions has no header.
    first, last = records[0].offset, records[-1].offset
    return BatchHeader(
        first, attributes=0, last_distance=last - first, timestamp=0, producer_id=-1, records=len(records)
    )


@cache
def _scratch() -> bytearray:
    return bytearray(MOST_BYTES)


def _unpacked_size(batch: bytes, codec: int) -> int | None:
    """None if it is over the limit."""
    if codec not in _CODECS:
        size = len(batch) * (_SNAPPY_MOST_RATIO if codec == _SNAPPY else 1)
        return min(size, MOST_BYTES)
    try:
        return int(getattr(cramjam, _CODECS[codec]).decompress_into(batch[_HEADER.size :], _scratch()))
    except cramjam.DecompressionError:
        return None


def records_in(batch: bytes, header: BatchHeader) -> Iterator[tuple[list[Any], int]]:
    """In parts, each with its size in bytes. Raises `CorruptRecordException`."""
    fast = MemoryRecords(batch).next_batch()
    if not fast.validate_crc():
        raise CorruptRecordException(f"the batch at offset {header.base_offset} fails its checksum")
    if header.records <= MOST_RECORDS and (size := _unpacked_size(batch, header.codec)) is not None:
        try:
            records = list(fast)
        except UnicodeDecodeError:
            pass
        else:
            yield records, size
            return
    stream = _unpacking(batch, header)
    for place in range(header.records):
        size = _number(stream)
        yield [_record(stream, size, batch=batch, header=header, place=place)], size


def _unpacking(batch: bytes, header: BatchHeader) -> IO[bytes]:
    body = batch[_HEADER.size :]
    if header.codec not in _CODECS:
        return BytesIO(snappy_decode(body) if header.codec == _SNAPPY else body)
    import pyarrow  # It is large, and rarely needed. cramjam cannot unpack a part.

    return BufferedReader(pyarrow.CompressedInputStream(pyarrow.BufferReader(body), _CODECS[header.codec]))


def _number(stream: "IO[bytes] | _Counted") -> int:
    """A zigzag varint."""
    number = shift = 0
    while (byte := stream.read(1)[0]) & 0x80:
        number |= (byte & 0x7F) << shift
        shift += 7
    number |= byte << shift
    return (number >> 1) ^ -(number & 1)


class _Counted:
    """One record's bytes."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream = stream
        self.left = size

    def read(self, size: int) -> bytes:
        self.left -= size
        return self._stream.read(size)

    def pass_over(self, size: int, checksum: int = 0) -> int:
        for start in range(0, size, MOST_BYTES):
            checksum = crc32(self.read(min(MOST_BYTES, size - start)), checksum)
        return checksum

    def sized(self) -> bytes | None:
        """None too for what is too large to hold."""
        size = _number(self)
        if size > MOST_BYTES:
            self.pass_over(size)
        return self.read(size) if 0 <= size <= MOST_BYTES else None

    def up_to_the_value(self) -> tuple[int, bytes | None, int]:
        """The offset's distance from the batch's first, the key, and the value's size."""
        self.read(1)  # The attributes.
        _number(self)  # The time.
        return _number(self), self.sized(), _number(self)


def _record(stream: IO[bytes], size: int, batch: bytes, header: BatchHeader, place: int) -> SlowRecord:
    record = _Counted(stream, size)
    distance, key, value_size = record.up_to_the_value()
    value: bytes | None
    if value_size > MOST_BYTES:
        beginning = record.read(NOTICE_INPUT_BYTES)
        checksum = record.pass_over(value_size - len(beginning), checksum=crc32(beginning))
        value = CutValue(beginning, value_size, checksum, read_whole=partial(_whole_value, batch, header, place))
    else:
        value = None if value_size < 0 else record.read(value_size)
    headers = _headers(record) if record.left <= MOST_BYTES else []
    record.pass_over(record.left)
    return SlowRecord(header.base_offset + distance, header.timestamp, key=key, value=value, headers=headers)


def _headers(record: _Counted) -> list[Header]:
    """None of them counts if a name is not UTF-8."""
    try:
        return [((record.sized() or b"").decode(), record.sized()) for _ in range(_number(record))]
    except UnicodeDecodeError:
        return []


def _whole_value(batch: bytes, header: BatchHeader, place: int) -> bytes:
    stream = _unpacking(batch, header)
    for _ in range(place):
        size = _number(stream)
        _Counted(stream, size).pass_over(size)
    record = _Counted(stream, _number(stream))
    return record.read(record.up_to_the_value()[2])
