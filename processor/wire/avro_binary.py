"""The pieces of Avro's binary encoding that generated readers and writers call."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from io import BytesIO
from struct import Struct
from typing import Any, Final, TypeVar

import fastavro
from msgspec import to_builtins

T = TypeVar("T")
ReadOne = Callable[[bytes, int], tuple[T, int]]  # From data and a position, to a value and the position after it.

NULL: Final = b"\0"  # The first branch of a nullable field, and also an empty block, and false.
PRESENT: Final = b"\2"
TRUE: Final = b"\1"

# A long is written seven bits to the byte. These tables give two bytes at once.
_MIDDLE: Final = [bytes((low, high)) for high in range(128, 256) for low in range(128, 256)]
_LAST: Final = [bytes((low,)) for low in range(128)]
_LAST.extend(bytes((low, high)) for high in range(1, 128) for low in range(128, 256))

write_double: Final = Struct("<d").pack
write_branch_and_double: Final = Struct("<cd").pack
unpack_double: Final = Struct("<d").unpack_from


def write_long(number: int) -> bytes:
    if 0 <= number < 2**13:
        return _LAST[2 * number]
    if 0 <= number < 2**27:
        return _MIDDLE[2 * number & 16383] + _LAST[number >> 13]
    if 2**27 <= number < 2**41:  # A time in milliseconds, until 2039.
        return _MIDDLE[2 * number & 16383] + _MIDDLE[number >> 13 & 16383] + _LAST[number >> 27]
    zigzag = (number << 1) ^ (number >> 63)
    encoded = b""
    while zigzag >= 16384:
        encoded += _MIDDLE[zigzag & 16383]
        zigzag >>= 14
    return encoded + _LAST[zigzag]


def write_string(text: str) -> bytes:
    data = text.encode()
    size = len(data)
    return (_LAST[2 * size] if size < 2**13 else write_long(size)) + data


write_recurring_string: Final = lru_cache(maxsize=2**14)(write_string)
write_int: Final = lru_cache(maxsize=2**10)(write_long)  # In these schemas, a partition or a revision.


def write_blocks(items: Iterable[bytes], count: int) -> bytes:
    """An array or a map that is not empty."""
    return b"".join((write_long(count), *items, NULL))


def write_by_fastavro(schema: Any, value: object) -> bytes:
    buffer = BytesIO()
    fastavro.schemaless_writer(buffer, schema, to_builtins(value))
    return buffer.getvalue()


def read_long(data: bytes, at: int) -> tuple[int, int]:
    zigzag = 0
    shift = 0
    while (byte := data[at]) > 127:
        zigzag |= (byte & 127) << shift
        at += 1
        shift += 7
        if shift > 63:
            raise ValueError("a number is too long")
    zigzag |= byte << shift
    return (zigzag >> 1) ^ -(zigzag & 1), at + 1


def read_size(data: bytes, at: int) -> tuple[int, int]:
    size, at = read_long(data, at)
    if size < 0:
        raise ValueError("a length is negative")
    return size, at


def read_blocks(data: bytes, at: int, read_item: ReadOne[T]) -> tuple[list[T], int]:
    """An array's items, or a map's entries. Each takes at least a byte, so a false count ends with the data."""
    items = []
    while data[at]:
        count, at = read_long(data, at)
        if count < 0:  # The block's size in bytes follows.
            _, at = read_long(data, at)
        for _ in range(abs(count)):
            item, at = read_item(data, at)
            items.append(item)
    return items, at + 1


def read_by_fastavro(schema: Any, data: bytes, at: int) -> tuple[object, int]:
    buffer = BytesIO(data)
    buffer.seek(at)
    return fastavro.schemaless_reader(buffer, schema), buffer.tell()
