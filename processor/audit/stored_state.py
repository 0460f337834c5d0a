"""The changelog beside the state that a replay gives. A worker that restarts believes the changelog."""

from collections.abc import Iterator
from math import isclose
from typing import Any, Final

import numpy as np
from msgspec import DecodeError, msgpack, to_builtins

from processor.audit.record_diff import TOLERANCE
from processor.audit.replay_state import ReplayState
from processor.audit.report import Discrepancy
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.position import POSITION_KEY, SIGNAL_KEYS, Position
from processor.cluster.reading import read
from processor.common.store import FORMAT_VERSION, SHARED_FORMAT, NewerState, unpack
from processor.engine.core import Store
from processor.engine.state import KEY_SEPARATOR, Counters, Row

_REMEDY: Final = "find out who changed it, then stop all workers and run `fdrstream rebuild`"
_LATER_ATTRIBUTES: Final = ("awaited", "first_capped")  # Of rules. Format 1 lacks them.
_SUM_SLACK: Final = 1e-12  # A running sum can cancel to nearly nothing.


def _close(expected: Any, found: Any, slack: float) -> bool:
    if type(expected) is not type(found):
        return False
    if isinstance(expected, float):
        return isclose(expected, found, rel_tol=TOLERANCE, abs_tol=slack)
    if isinstance(expected, dict):
        return expected.keys() == found.keys() and all(_close(expected[key], found[key], slack) for key in expected)
    if isinstance(expected, list | tuple):
        return len(expected) == len(found) and all(_close(*pair, slack) for pair in zip(expected, found, strict=True))
    if isinstance(expected, bytes) and len(expected) == len(found):  # A chunk of an array.
        return bool(np.allclose(np.frombuffer(found, "<f8"), np.frombuffer(expected, "<f8"), TOLERANCE, slack))
    return bool(expected == found)


def _same_counters(expected: bytes, found: bytes) -> bool:
    due = unpack(expected, Counters)
    stored = unpack(found, Counters)
    if found[0] < SHARED_FORMAT and due.rule and stored.rule is not None:
        stored.rule = {name: due.rule[name] for name in _LATER_ATTRIBUTES if name in due.rule} | stored.rule
    return _close(to_builtins(due, builtin_types=[bytes]), to_builtins(stored, builtin_types=[bytes]), _SUM_SLACK)


def _means_the_same(name: bytes, expected: bytes | None, found: bytes | None) -> bool:
    """Another machine rounds differently, and an earlier release stored fewer fields."""
    if not expected or not found:
        return not expected and not found
    try:
        if name == b"head":
            return _same_counters(expected, found)
        if name.startswith(b"row/"):
            return _close(to_builtins(unpack(expected, Row)), to_builtins(unpack(found, Row)), slack=0.0)
        slack = 0.0 if name == b"settings" else _SUM_SLACK
        return found[0] <= FORMAT_VERSION and _close(msgpack.decode(expected[1:]), msgpack.decode(found[1:]), slack)
    except (DecodeError, NewerState, TypeError, ValueError, RecursionError):
        return False


def _fits(position: Position, state: ReplayState) -> bool:
    due = (state.next_offsets.get("events", 0), state.last_checksum, len(state.store))
    return (position.offset, position.checksum, position.keys) == due


class StoredState:
    """`is_lost` says that the changelog holds nothing at all, which a worker notices by itself."""

    def __init__(self, cluster: Cluster, partition: int, scope: Scope) -> None:
        self._cluster = cluster
        self._partition = partition
        self._scope = scope
        self._source = (cluster.topics.changelog, partition)
        self._prefix = b"" if scope.stream is None else scope.stream.encode() + KEY_SEPARATOR
        self.is_lost = False

    def differences(self, state: ReplayState) -> Iterator[Discrepancy]:
        replayed = state.store
        cluster = self._cluster
        if self._source[0] not in cluster.partition_counts():
            self.is_lost = True
            return
        position, offset = self._scope.positions.get(self._partition, (None, -1))
        suspects = self._unlike(replayed, upto=offset + 1) if position else {}
        rewritten, unconfirmed = self._written_since(offset + 1)
        self.is_lost = position is None and not rewritten and not unconfirmed
        for key, found in suspects.items():
            # A live worker's later value can have had the earlier one compacted away.
            if key not in rewritten and not _means_the_same(key.partition(KEY_SEPARATOR)[2], replayed.get(key), found):
                problem = "is missing from" if not found else "differs in" if key in replayed else "does not belong in"
                yield self._difference(key, problem)
        for key in unconfirmed:
            yield self._difference(key, "has no position after it in")
        if position and self._scope.stream is None and not _fits(position, state):
            yield self._difference(POSITION_KEY, "does not fit the input in")

    def _state_records(self, start: int, end: int) -> Iterator[tuple[bytes, bytes | None]]:
        start = max(start, self._cluster.beginnings([self._source])[self._source])
        for message in read(self._cluster.connection, starts={self._source: start}, ends={self._source: end}):
            key = message.key()
            if key is not None and key not in SIGNAL_KEYS and (key.startswith(self._prefix) or key == POSITION_KEY):
                yield key, message.value()

    def _unlike(self, replayed: Store, upto: int) -> dict[bytes, bytes | None]:
        """The stored value of each key whose bytes are not the replay's."""
        unlike: dict[bytes, bytes | None] = dict.fromkeys(replayed)
        for key, value in self._state_records(0, upto):
            if value == replayed.get(key):
                unlike.pop(key, None)
            elif key != POSITION_KEY:
                unlike[key] = value
        return unlike

    def _written_since(self, start: int) -> tuple[set[bytes], set[bytes]]:
        """The keys that a later position follows, as it does in every transaction, and those that none follows."""
        confirmed: set[bytes] = set()
        pending: set[bytes] = set()
        for key, value in self._state_records(start, self._cluster.settled_ends([self._source])[self._source]):
            pending.add(key)
            if key == POSITION_KEY and value:
                confirmed |= pending
                pending = set()
        return confirmed, pending

    def _difference(self, key: bytes, problem: str) -> Discrepancy:
        stream, separator, name = key.partition(KEY_SEPARATOR)
        return Discrepancy(
            kind="state",
            detail=f"the key {(name if separator else key).decode(errors='replace')!r} {problem} {self._source[0]}",
            stream=stream.decode(errors="replace") if separator else self._scope.stream,
            partition=self._partition,
            remedy=_REMEDY,
        )
