"""Only the import that fills a new namespace may have an input answered by an earlier revision."""

from processor.cluster.admin import Cluster
from processor.cluster.position import Position, committed_positions, holds_only_the_import
from processor.wire.headers import import_mark
from processor.worker.batch import Fetched


class ImportGuard:
    """Follows one partition's input. It may see an input again, and may be ahead of what is committed."""

    def __init__(self, position: Position | None) -> None:
        has_input = bool(position and position.offset)
        self._mark = position.import_mark if position else None
        self.in_use_from: int | None = 0 if has_input and self._mark is None else None
        self._others_agree: bool | None = None

    def see(self, fetched: Fetched) -> None:
        """Needed only while `in_use_from` is None."""
        mark = import_mark(fetched.headers)
        if mark is None or self._mark not in (None, mark):
            self.in_use_from = fetched.offset
        else:
            self._mark = mark

    def _is_in_use_at(self, offset: int) -> bool:
        return self.in_use_from is not None and self.in_use_from <= offset

    def allows(self, offset: int) -> bool | None:
        """None until `ask_the_others` is called."""
        return False if self._is_in_use_at(offset) else self._others_agree

    def ask_the_others(self, cluster: Cluster, partitions: int) -> None:
        positions = committed_positions(cluster, list(range(partitions)))
        self._others_agree = holds_only_the_import(self._mark, positions.values())

    def end_batch(self, last_offset: int) -> bytes | None:
        """Returns the mark for the position. The next batch asks the other partitions again, unless one is in use."""
        if self._others_agree:
            self._others_agree = None
        return None if self._is_in_use_at(last_offset) else self._mark
