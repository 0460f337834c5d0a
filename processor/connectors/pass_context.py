"""What the parts of a pass share: the platform, Kafka, and how one experiment's trouble is kept from the rest."""

import time
from collections import Counter

from processor.connectors.json_api import Outage, Rejected
from processor.connectors.platform import RETRY_SECONDS, Listed, Platform, Undecided
from processor.connectors.retry_state import RetryState, Work
from processor.connectors.sinks import Sink


class PassContext:
    """`counts` has what the pass has done, for its summary."""

    def __init__(self, platform: Platform, sink: Sink) -> None:
        self.platform = platform
        self.sink = sink
        self.retries = RetryState()
        self.counts: Counter[str] = Counter()
        self._caught_up_at = 0.0

    def catch_up(self, if_older_than: float = -1.0) -> None:
        if time.monotonic() - self._caught_up_at > if_older_than:
            self.sink.catch_up()
            self._caught_up_at = time.monotonic()

    def attempt(self, name: str, work: Work, listed: Listed) -> None:
        """An outage ends the pass, which keeps the order. One experiment's trouble must not hold up the rest."""

        def alone(listed: Listed) -> None:
            try:
                try:
                    work(listed)
                except Outage:
                    self.platform.check()
                    work(listed)  # The outage may just have ended.
            except Rejected as error:
                raise Undecided(str(error), "check the key's rights and the experiment", RETRY_SECONDS) from None
            except Outage as error:
                self.platform.check()
                raise Undecided(str(error), "the next pass tries again", retry_in=0) from None

        self.retries.attempt(name, alone, listed, changes_it=name == "end")
