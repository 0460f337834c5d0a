"""aiokafka raises on a header whose name is not UTF-8, and so could never read past it. Here it reads on."""

from struct import Struct
from typing import Any, Final

from aiokafka.record.default_records import _DefaultRecordBatchPy, _DefaultRecordPy
from aiokafka.record.memory_records import MemoryRecords, _MemoryRecordsPy
from aiokafka.record.util import decode_varint

_BATCH_START: Final = Struct(">qi4xb6xi")  # Its first offset, its length, its format, and its last offset's distance.
_BEFORE_LENGTH: Final = 12


class KeptBatches(MemoryRecords):  # type: ignore[misc]
    """The fast parser, with the bytes kept in case it fails."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.data = data


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    def _read_msg(self) -> Any:
        begin: int = self._pos  # type: ignore[has-type]
        try:
            return super()._read_msg()
        except UnicodeDecodeError:
            length, body = decode_varint(self._buffer, begin)
            _, at = decode_varint(self._buffer, body + 1)  # Past the attributes and the time.
            distance, at = decode_varint(self._buffer, at)
            key, at = self._read_bytes(at)
            value, at = self._read_bytes(at)
            self._pos = body + length
            return _DefaultRecordPy(self.base_offset + distance, self.max_timestamp, 0, key, value, [])

    def _read_bytes(self, at: int) -> tuple[bytes | None, int]:
        size, at = decode_varint(self._buffer, at)
        return (None, at) if size < 0 else (bytes(self._buffer[at : at + size]), at + size)


class _LenientBatches(_MemoryRecordsPy):  # type: ignore[misc]
    def next_batch(self) -> Any:
        data = self._next_slice
        super().next_batch()
        return _LenientBatch(data)


def _from_offset(data: bytes, offset: int) -> bytes:
    at = 0
    while True:
        first, length, batch_format, distance = _BATCH_START.unpack_from(data, at)
        if batch_format >= 2 and first + distance >= offset:
            return data[at:]
        at += _BEFORE_LENGTH + length


def lenient_batches(batches: KeptBatches, offset: int) -> Any:
    """The same batches from the one that holds `offset`, in a slower parser that drops such a record's headers."""
    return _LenientBatches(_from_offset(batches.data, offset))
