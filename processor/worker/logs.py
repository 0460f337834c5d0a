"""Logs on standard error, as text or JSON."""

import json
import logging
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Final

from processor.common.text import printable, quoted
from processor.common.times import iso_time

if TYPE_CHECKING:  # The supervisor logs too, and needs neither Kafka nor numpy.
    from processor.cluster.transaction import Forward

log = logging.getLogger("fdrstream")

_QUIET_SECONDS: Final = 60.0
_warned_at: Final[dict[int, float]] = {}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = iso_time(int(record.created * 1000))
        level = record.levelname.lower()
        message = record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            fields = {"time": time, "level": level, "process": record.process, "message": message}
            return json.dumps(fields | {"traceback": trace} if trace else fields)
        return f"{time} {level:<7} [{record.process}] {printable(message)}" + (f"\n{trace}" if trace else "")


def configure_logs(log_format: str, level: str) -> None:
    """The libraries log every failed connection, so they are heard only at the debug level."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(
        handlers=[handler], level=logging.WARNING if level == "debug" else logging.CRITICAL + 1, force=True
    )
    logging.captureWarnings(True)
    log.setLevel(level.upper())


def warn_of_forwards(partition: int, forwards: Sequence["Forward"]) -> None:
    """Once a minute for each partition."""
    now = time.monotonic()
    if forwards and now >= _warned_at.get(partition, -_QUIET_SECONDS) + _QUIET_SECONDS:
        _warned_at[partition] = now
        log.warning(
            "partition %d, offset %d: an event of stream %s was forwarded to partition %d, and may have lost its "
            "order: a start that overtakes its configuration fixes the default rule for good. Producers must use the "
            "stream as the key, with Java's partitioner (in librdkafka and kcat, partitioner=murmur2_random)",
            partition,
            forwards[0].offset,
            quoted(forwards[0].key.decode()),
            forwards[0].target,
        )
