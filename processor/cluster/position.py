"""The changelog records that are about a partition and not about a stream."""

from collections.abc import Iterable
from typing import Final, Self

from msgspec import DecodeError, Struct, structs

from processor.cluster.admin import Cluster
from processor.cluster.large_values import checksum_of
from processor.cluster.offsets import partitions_of
from processor.cluster.reading import last_messages
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION
from processor.common.store import NewerState, pack_as_newest, unpack

POSITION_KEY: Final = b"position"
BARRIER_KEY: Final = b"barrier"
SET_ASIDE_KEY: Final = b"set-aside"  # An operator's request, in the form of a position.
REGISTRY_KEY: Final = b"registry"  # Says that a worker had one. Its value is empty, which the first release skips.
# These are written outside the partition's transactions, and are no part of its state.
SIGNAL_KEYS: Final = frozenset({BARRIER_KEY, SET_ASIDE_KEY, REGISTRY_KEY})
REBUILD: Final = "stop all workers and run `fdrstream rebuild`"

RevisionStarts = tuple[tuple[int, int], ...]  # Each is a revision and an input offset.


class Position(Struct, array_like=True, frozen=True):
    """How far a partition's state goes. It is written last in each transaction.

    `keys` counts the state's other keys and `checksum` is the CRC-32 of the last input, so that a changelog with
    holes and a replaced input topic are both noticed. A barrier has the same form, with `partitions` alone.

    `outputs_checked` holds the ends of the output topics at the last rebuild. Stray messages may lie before them.
    `revision_starts` has the input offset at which each revision took the partition over from an earlier one.
    `last_outputs` has the CRC-32 of the last record in each output topic, so that a topic that lacks it is noticed. It
    is empty where that is not known. `import_mark` is set while all of the partition's input came from one import.
    """

    partitions: int
    offset: int = 0
    keys: int = 0
    checksum: int = 0
    outputs_checked: tuple[int, ...] = ()
    revision_starts: RevisionStarts = ()
    last_outputs: tuple[int | None, ...] = ()
    import_mark: bytes | None = None

    def packed(self) -> bytes:
        return pack_as_newest(self)

    def taken_over_from(self, revision: int) -> Self:
        """For a position that this revision wrote, and from which the newest one goes on."""
        if revision == REVISION:
            return self
        return structs.replace(self, revision_starts=(*self.revision_starts, (REVISION, self.offset)))

    def after(self, offset: int, value: bytes | None, keys: int) -> Self:
        """The position once the input with this offset and value is processed."""
        return structs.replace(self, offset=offset + 1, keys=keys, checksum=checksum_of(value))


def holds_only_the_import(mark: bytes | None, positions: Iterable[Position]) -> bool:
    """Only then may an input choose an earlier revision. Any other input puts the namespace in use."""
    return mark is not None and all(position.import_mark == mark for position in positions if position.offset)


class UnreadablePosition(FdrstreamError):
    """Only a rebuild can go on."""


def newer_state(error: NewerState, topic: str) -> FdrstreamError:
    return FdrstreamError(f"{topic} was written by a newer release: {error}; upgrade fdrstream")


def parse_position(stored: bytes, topic: str) -> Position:
    try:
        return unpack(stored, Position)
    except NewerState as error:
        raise newer_state(error, topic) from None
    except (DecodeError, IndexError):
        raise UnreadablePosition(f"{topic} holds a position that cannot be read; {REBUILD}") from None


def committed_positions(cluster: Cluster, partitions: list[int]) -> dict[int, Position]:
    """For those of the partitions that have one."""
    return {number: position for number, (position, _) in positions_with_offsets(cluster, partitions).items()}


def positions_with_offsets(cluster: Cluster, partitions: list[int]) -> dict[int, tuple[Position, int]]:
    """Each with its own offset in the changelog."""
    topic = cluster.topics.changelog
    ends = cluster.settled_ends(partitions_of([topic], partitions))
    return {
        message.partition(): (parse_position(value, topic), message.offset())
        for message in last_messages(cluster, ends, key=POSITION_KEY).values()
        if (value := message.value())
    }
