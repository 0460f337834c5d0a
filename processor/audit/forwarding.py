"""Whether each misplaced input was forwarded once, unchanged, told from sums that each partition keeps by itself."""

from collections import Counter
from hashlib import blake2b

from processor.audit.replay_state import ForwardedCopy, ReplayState
from processor.audit.scope import Scope
from processor.cluster.reading import Message, headers_of
from processor.wire.headers import forwarded_from, meaning_of


def _digest(partition: int, offset: int, message: Message) -> bytes:
    """Of a misplaced input and of its copy alike."""
    data = message.value()
    origin = repr((partition, offset, meaning_of(data, headers_of(message)))).encode()
    return blake2b(origin + (data or b""), digest_size=16).digest()


class Forwarding:
    def __init__(self, scope: Scope, events_topic: str, state: ReplayState) -> None:
        self._scope = scope
        self._events_topic = events_topic
        self._of_processed = Counter({stream: int(digits) for stream, digits in state.unmatched.items()})
        self._of_unprocessed: Counter[str] = Counter()  # A later audit reads these copies again.
        self._copies_ahead: list[ForwardedCopy] = []
        self.forwarded = state.forwarded
        for copy in state.copies_ahead:
            self._count_copy(copy, is_processed=True)

    @property
    def unmatched(self) -> Counter[str | None]:
        """For each stream, a sum over its misplaced inputs less the same over their copies. All partitions add to 0."""
        sums = Counter[str | None](self._of_processed)
        sums.update(self._of_unprocessed)
        return sums

    def count_misplaced(self, stream: str, message: Message) -> None:
        self._of_processed[stream] += int.from_bytes(_digest(message.partition(), message.offset(), message))
        self.forwarded += 1

    def count_if_a_copy(self, message: Message, is_processed: bool) -> None:
        if origin := forwarded_from(headers_of(message)):
            stream = (message.key() or b"").decode(errors="replace")
            self._count_copy(ForwardedCopy(stream, *origin, digest=_digest(*origin, message)), is_processed)

    def _count_copy(self, copy: ForwardedCopy, is_processed: bool) -> None:
        if copy.offset < self._scope.upto.get(copy.partition, 0) or self._will_be_forwarded_again(copy):
            sums = self._of_processed if is_processed else self._of_unprocessed
            sums[copy.stream] -= int.from_bytes(copy.digest)
        elif is_processed:
            self._copies_ahead.append(copy)

    def _will_be_forwarded_again(self, copy: ForwardedCopy) -> bool:
        """A copy and the position past its original are written together, so one without the other is no worker's."""
        scope = self._scope
        partition = copy.partition
        return (
            partition in scope.positions
            and scope.limit[partition] <= copy.offset < scope.ends[self._events_topic, partition]
        )

    def save_in(self, state: ReplayState) -> None:
        state.unmatched = {stream: str(total) for stream, total in self._of_processed.items() if total}
        # No partition or offset is so large, and MessagePack could not hold the number.
        state.copies_ahead = [each for each in self._copies_ahead if max(each.partition, each.offset) < 2**63]
        state.forwarded = self.forwarded
