"""A copy of a group's position on disk, for when Kafka has forgotten the group."""

import logging
import time
from hashlib import sha256
from pathlib import Path
from typing import Final

from msgspec import DecodeError, json

from processor.common.durable_files import replacing
from processor.common.errors import FdrstreamError

log: Final = logging.getLogger("fdrstream")
_SECONDS_BETWEEN_WRITES: Final = 1.0


class SavedPosition:
    """It may lag by a second, which only sends a message again."""

    def __init__(self, folder: Path, topic_id: str, group: str) -> None:
        self.path = folder / f"{sha256(json.encode([topic_id, group])).hexdigest()[:32]}.json"
        self._saved: dict[int, int] | None = None
        self._may_write_from = 0.0
        self._has_warned = False

    def read(self) -> dict[int, int]:
        try:
            return json.decode(self.path.read_bytes(), type=dict[int, int])
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except DecodeError:
            raise FdrstreamError(f"{self.path} is damaged; delete it, and choose where to start with --from") from None

    def keep(self, position: dict[int, int]) -> None:
        if position == self._saved or time.monotonic() < self._may_write_from:
            return
        self._may_write_from = time.monotonic() + _SECONDS_BETWEEN_WRITES
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path) as file:
                file.write(json.encode(position))
            self._saved = position
        except OSError as error:
            if not self._has_warned:
                risk = "if Kafka forgets the group, decisions could be skipped; pass --data DIR, or --from resume"
                log.warning("cannot keep the position in %s (%s), so %s", self.path.parent, error.strerror, risk)
            self._has_warned = True
