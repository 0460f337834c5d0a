"""The connector with no Kafka."""

from processor.connectors.growthbook.adapter import GrowthBook
from processor.connectors.poller import Policy, Poller
from processor.connectors.sinks import DryRunSink
from processor.inference.plan import Sequential
from processor.wire.event_codec import decode_event, encode_event
from tests.support.growthbook import KEY


class Passes:
    """Each call gives the events of one more pass, as a worker would read them."""

    def __init__(self, server, **policy):
        self._events = []
        platform = GrowthBook(server.url, KEY, stream="s", stream_by=None, app_url=None)
        outlet = DryRunSink(platform.name, show=lambda event: self._events.append(decode_event(encode_event(event))))
        self._poller = Poller(platform, outlet, Policy(Sequential(expected_count=20_000), backfill=True, **policy))

    def __call__(self, **how):
        self._events = []
        self.summary = self._poller.run_once(**how)
        return self._events
