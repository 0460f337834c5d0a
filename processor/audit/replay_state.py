"""All that a partition's replay has worked out. A later one can go on from it."""

from msgspec import Struct

from processor.audit.invariants import Invariants
from processor.audit.report import StreamReport
from processor.common.revisions import FIRST_REVISION


class ForwardedCopy(Struct, array_like=True, frozen=True):
    """`partition` and `offset` are its original's."""

    stream: str
    partition: int
    offset: int
    digest: bytes


class ReplayState(Struct):
    """Each field starts as for an empty log."""

    next_offsets: dict[str, int] = {}  # By each topic's short name: after the last message that was checked.
    last_checksum: int = 0  # Of that input.
    revision: int = FIRST_REVISION  # The latest that has answered.
    store: dict[bytes, bytes] = {}  # The engine's.
    invariants: dict[str, Invariants] = {}
    reports: list[StreamReport] = []
    forwarded: int = 0
    # For each stream, in decimal digits: a sum over its misplaced inputs, less the same over their copies.
    unmatched: dict[str, str] = {}
    copies_ahead: list[ForwardedCopy] = []  # Those whose originals no worker was known to have processed.
