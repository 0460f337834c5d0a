"""The two changelog records that are about a partition and not about a stream."""

from typing import Final

from msgspec import DecodeError, Struct

from processor.cluster.admin import Cluster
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
    found = last_messages(cluster, cluster.settled_ends([(topic, partition) for partition in partitions]), POSITION_KEY)
    return {place[1]: parse_position(value, topic) for place, message in found.items() if (value := message.value())}
