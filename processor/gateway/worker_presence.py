"""Whether any worker runs, by the state of their consumer group."""

import threading
from typing import Final

from confluent_kafka import ConsumerGroupState

from processor.cluster.admin import Cluster
from processor.common.errors import FdrstreamError

_PAUSE_SECONDS: Final = 3.0
_PAUSE_IF_UNSEEN_SECONDS: Final = 30.0
_WITHOUT_MEMBERS: Final = (ConsumerGroupState.EMPTY, ConsumerGroupState.DEAD)


class WorkerPresence(threading.Thread):
    """`any_runs` is None where the group may not be described, or Kafka does not answer."""

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(daemon=True, name="fdrstream-workers")
        self._cluster = cluster
        self._stopping = threading.Event()
        self._was_seen = False
        self._looks = 0
        self.any_runs: bool | None = None

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self.any_runs = self._look()
            except FdrstreamError:
                self.any_runs = None
            self._looks += 1
            is_hidden = not self._was_seen and self._looks * _PAUSE_SECONDS > _PAUSE_IF_UNSEEN_SECONDS
            self._stopping.wait(_PAUSE_IF_UNSEEN_SECONDS if is_hidden else _PAUSE_SECONDS)

    def _look(self) -> bool | None:
        # librdkafka can abort the process when it describes a group whose coordinator is lost. A list needs none.
        listed = self._cluster.ask(
            "list the consumer groups",
            lambda admin, timeout: admin.list_consumer_groups(request_timeout=timeout).result(),
            patience=0,
        )
        for group in listed.valid:
            if group.group_id == self._cluster.connection.group and group.state != ConsumerGroupState.UNKNOWN:
                self._was_seen = True
                return group.state not in _WITHOUT_MEMBERS
        return False if self._was_seen and not listed.errors else None  # Kafka forgets an empty group in time.

    def stop(self) -> None:
        self._stopping.set()
        self.join(timeout=2)
