"""How long the broker may hold a fetch. aiokafka has one in flight to each broker, so a long wait delays all."""

import time
from typing import Any, Final

POLL_SECONDS: Final = 0.1
_GATHER_SECONDS: Final = 0.01
_GATHER_BYTES: Final = 2**16


class Pacing:
    def __init__(self, fetcher: Any, input_topic: str) -> None:
        self._fetcher = fetcher
        self._input_topic = input_topic
        self._fetched_at = 0.0
        self._dense = False
        self._plan_requests = fetcher._get_actions_per_node
        fetcher._get_actions_per_node = self._plan_paced_requests
        # While one partition's records wait for room, the others are fetched again after this long.
        fetcher._prefetch_backoff = _GATHER_SECONDS

    def note_fetch(self, found_records: bool) -> None:
        now = time.monotonic()
        self._dense = found_records and now - self._fetched_at < 2 * _GATHER_SECONDS
        self._fetched_at = now

    def _plan_paced_requests(self, assignment: Any) -> Any:
        fetcher = self._fetcher
        # When input is dense the broker gathers it, or a fetch for each event would take a whole core.
        fetcher._fetch_min_bytes = _GATHER_BYTES if self._dense else 1
        # A partition whose records wait is left out of the request, and must not be left out for long.
        leaves_out = any(tp.topic == self._input_topic for tp in fetcher._records)
        fetcher._fetch_max_wait_ms = int(1000 * (_GATHER_SECONDS if self._dense or leaves_out else POLL_SECONDS))
        return self._plan_requests(assignment)
