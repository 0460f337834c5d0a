"""An input's value that is too large to hold. Compression lets a gigabyte through a limit of a megabyte."""

from collections.abc import Callable
from typing import Self
from zlib import crc32


class CutValue(bytes):
    """The value's first bytes. Its length is the whole's, which with those bytes is all that its notice needs."""

    size: int
    checksum: int
    read_whole: Callable[[], bytes]

    def __new__(cls, beginning: bytes, size: int, checksum: int, read_whole: Callable[[], bytes]) -> Self:
        value = super().__new__(cls, beginning)
        value.size = size
        value.checksum = checksum
        value.read_whole = read_whole
        return value

    def __len__(self) -> int:
        return self.size


def checksum_of(value: bytes | None) -> int:
    return value.checksum if isinstance(value, CutValue) else crc32(value or b"")


def whole(value: bytes | None) -> bytes | None:
    return value.read_whole() if isinstance(value, CutValue) else value
