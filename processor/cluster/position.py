"""The two changelog records that are about a partition and not about a stream."""

from typing import Final, Self
from zlib import crc32

from msgspec import DecodeError, Struct

from processor.cluster.admin import Cluster, partitions_of
from processor.cluster.reading import last_messages
from processor.errors import FdrstreamError
from processor.store import NewerState, unpack

POSITION_KEY: Final = b"position"
BARRIER_KEY: Final = b"barrier"
REBUILD: Final = "stop all workers and run `fdrstream rebuild`"


class Position(Struct, array_like=True, frozen=True):
    """How far a partition's state goes. It is written last in each transaction.

    `keys` counts the state's other keys and `checksum` is the CRC-32 of the last input, so that a changelog with
    holes and a replaced input topic are both noticed. A barrier has the same form, with `partitions` alone.
    """

    partitions: int
    offset: int = 0
    keys: int = 0
    checksum: int = 0

    @classmethod
    def after(cls, offset: int, value: bytes | None, partitions: int, keys: int) -> Self:
        """The position once the input with this offset and value is processed."""
        return cls(partitions=partitions, offset=offset + 1, keys=keys, checksum=crc32(value or b""))


def newer_state(error: NewerState, topic: str) -> FdrstreamError:
    return FdrstreamError(f"{topic} was written by a newer release: {error}; upgrade fdrstream")


def parse_position(stored: bytes, topic: str) -> Position:
    try:
        return unpack(stored, Position)
    except NewerState as error:
        raise newer_state(error, topic) from None
    except (DecodeError, IndexError):
        raise FdrstreamError(f"{topic} holds a position that cannot be read; {REBUILD}") from None


def committed_positions(cluster: Cluster, partitions: list[int]) -> dict[int, Position]:
    """For those of the partitions that have one."""
    topic = cluster.topics.changelog
    ends = cluster.settled_ends(partitions_of([topic], partitions))
    found = last_messages(cluster, ends, key=POSITION_KEY).values()
    return {message.partition(): parse_position(value, topic) for message in found if (value := message.value())}
