"""Logs on standard error, as text or JSON."""

import json
import logging

from processor.text import printable
from processor.times import iso_time

log = logging.getLogger("fdrstream")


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
