"""Whether Kafka answers, and how far behind the model and the workers are."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from typing import Final, Generic, TypeVar

from confluent_kafka import KafkaException

from processor.cluster.admin import Cluster
from processor.cluster.offsets import Offsets, TopicAndPartition, partitions_of
from processor.common.errors import FdrstreamError
from processor.gateway.follower import Follower
from processor.gateway.model.read_model import ReadModel

SILENCE_SECONDS: Final = 5.0
_PAUSE_SECONDS: Final = 1.0
_SHORTEST_PAUSE_SECONDS: Final = 0.02
_MOMENTS_KEPT: Final = 600
_LONGEST_WAIT_SECONDS: Final = 300.0

Key = TypeVar("Key")


class Lag(Generic[Key]):
    """The ends of some partitions at earlier moments, for as long as a reader has not reached them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._moments: deque[tuple[float, Mapping[Key, int]]] = deque()
        self.offsets = 0
        self.current_as_of: float | None = None

    def note(self, moment: float, ends: Mapping[Key, int]) -> None:
        with self._lock:
            if len(self._moments) >= _MOMENTS_KEPT:
                self._moments.pop()
            self._moments.append((moment, ends))

    def advance(self, reached: Mapping[Key, int]) -> None:
        def distance(ends: Mapping[Key, int]) -> int:
            return sum(max(0, end - reached.get(key, end)) for key, end in ends.items())

        with self._lock:
            while self._moments and not distance(self._moments[0][1]):
                self.current_as_of = self._moments.popleft()[0]
            self.offsets = distance(self._moments[-1][1]) if self._moments else 0

    @property
    def seconds(self) -> float:
        """For at least so long, something has waited."""
        with self._lock:
            return time.monotonic() - self._moments[0][0] if self._moments else 0.0


class TopicIdCache:
    """Notices topics that were made again. It asks for their ids ever more rarely, while their ends look right.

    confluent-kafka leaks about 100 bytes for each topic that it describes, which once a second is 40 MB a day.
    """

    def __init__(self, ask: Callable[[], Mapping[str, str]], on_answer: Callable[[Mapping[str, str]], None]) -> None:
        self._ask = ask
        self._on_answer = on_answer
        self._ids: Mapping[str, str] = {}
        self._ends: Offsets = {}
        self._went_well = False
        self._calm_since = 0.0
        self._due_at = 0.0

    def ids(self) -> Mapping[str, str]:
        now = time.monotonic()
        if not self._went_well:
            self._calm_since = now
            self._due_at = now
        self._went_well = False
        if now >= self._due_at:
            self._ids = self._ask()
            self._on_answer(self._ids)
            self._due_at = now + min(now - self._calm_since, _LONGEST_WAIT_SECONDS)
        return self._ids

    def note_ends(self, ends: Offsets) -> None:
        """A topic that is made again is first missing, and then shorter."""
        self._went_well = all(end >= self._ends.get(place, 0) for place, end in ends.items())
        self._ends = ends


class LagMonitor(threading.Thread):
    """`workers` is None where the changelog or the input's ends may not be seen."""

    def __init__(self, cluster: Cluster, model: ReadModel, follower: Follower) -> None:
        super().__init__(daemon=True, name="fdrstream-lag")
        self._cluster = cluster
        self._model = model
        self._follower = follower
        self._topics = TopicIdCache(ask=cluster.topic_ids, on_answer=follower.notice_topics)
        self._generation = follower.generation
        self._model_lag: Lag[TopicAndPartition] = Lag()
        self._heard_at = time.monotonic()
        self._wanted = threading.Event()
        self._stopping = False
        self._earlier: dict[int, tuple[int, int]] = {}
        self._looked_into: dict[int, tuple[int, int, bool]] = {}
        self.workers: Lag[int] | None = None

    @property
    def kafka_answers(self) -> bool:
        return time.monotonic() - self._heard_at < SILENCE_SECONDS

    @property
    def model(self) -> Lag[TopicAndPartition]:
        if self._generation != self._follower.generation:
            self._generation = self._follower.generation
            self._model_lag = Lag()
        return self._model_lag

    def look_now(self) -> None:
        self._wanted.set()

    def run(self) -> None:
        while not self._stopping:
            self._wanted.clear()
            with suppress(FdrstreamError, KafkaException):  # `kafka_answers` tells, once it has lasted.
                self._measure()
            time.sleep(_SHORTEST_PAUSE_SECONDS)
            self._wanted.wait(_PAUSE_SECONDS)

    def _measure(self) -> None:
        follower = self._follower
        lag = self.model
        moment = time.monotonic()
        ids = self._topics.ids()
        events = self._cluster.topics.events
        inputs = (
            partitions_of([events], range(follower.partitions)) if follower.reads_changelog and events in ids else []
        )
        places = list(follower.next)
        if any(topic not in ids for topic, _ in places):
            self._heard_at = time.monotonic()
            return
        ends = self._cluster.ends(places + inputs, patience=0)
        self._topics.note_ends(ends)
        self._heard_at = time.monotonic()
        lag.note(moment, {place: ends[place] for place in places})
        lag.advance(follower.next)
        if not inputs:
            self.workers = None
        elif lag.current_as_of is not None:  # Until then, the workers' positions are old ones.
            workers = self.workers or Lag()
            workers.note(moment, {number: ends[topic, number] for topic, number in inputs})
            workers.advance({number: self._processed(number, ends[topic, number]) for topic, number in inputs})
            self.workers = workers

    def _processed(self, partition: int, end: int) -> int:
        """An upstream transaction leaves offsets that hold no event, and no worker's position ever passes those."""
        position = self._model.progress.processed.get(partition, 0)
        stands_still = self._earlier.get(partition) == (position, end)
        self._earlier[partition] = (position, end)
        if position >= end or not stands_still:
            return position
        if self._looked_into.get(partition, ())[:2] != (position, end):
            self._looked_into[partition] = (position, end, self._holds_an_event(partition, position, end))
        return position if self._looked_into[partition][2] else end

    def _holds_an_event(self, partition: int, start: int, end: int) -> bool:
        from processor.cluster.input_reading import read_input  # It loads a second Kafka library, and is rarely needed.

        place = (self._cluster.topics.events, partition)
        try:
            with closing(read_input(self._cluster.connection, starts={place: start}, ends={place: end})) as messages:
                return next(messages, None) is not None
        except FdrstreamError:
            return True

    def stop(self) -> None:
        self._stopping = True
        self._wanted.set()
        self.join(timeout=2)
