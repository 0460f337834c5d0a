"""Java's default partitioner, which places a stream on every topic."""

from functools import lru_cache
from struct import iter_unpack
from typing import Final

DEFAULT_PARTITIONS: Final = 8
_MASK: Final = 0xFFFFFFFF
_MIX: Final = 0x5BD1E995


def murmur2(key: bytes) -> int:
    """Here, and not from aiokafka, so that `run` and the client need not import a second Kafka library."""
    whole = len(key) & ~3
    state = 0x9747B28C ^ len(key)
    for (word,) in iter_unpack("<I", key[:whole]):
        word = word * _MIX & _MASK
        state = (state * _MIX ^ (word ^ word >> 24) * _MIX) & _MASK
    if whole < len(key):
        state = (state ^ int.from_bytes(key[whole:], "little")) * _MIX & _MASK
    state = (state ^ state >> 13) * _MIX & _MASK
    return state ^ state >> 15


@lru_cache(maxsize=65_536)
def partition_for(stream: str | None, partitions: int) -> int:
    """An input with no stream goes to partition 0."""
    return 0 if stream is None else (murmur2(stream.encode()) & 0x7FFFFFFF) % partitions
