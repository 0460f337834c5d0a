"""One partition's inputs as events, and what must happen before one can be read."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Final

from processor.cluster.control_records import registry_was_announced, requested_set_aside
from processor.cluster.position import Position
from processor.common.errors import Unavailable
from processor.common.revisions import REVISION
from processor.engine.events import Event
from processor.wire import carried_refusals
from processor.wire.headers import decode_input, needs_registry, requested_revision
from processor.wire.partitioner import partition_for
from processor.wire.payload import NotKnownYet
from processor.worker.batch import Fault, Fetched
from processor.worker.context import TaskContext
from processor.worker.import_guard import ImportGuard

_LACKS_REGISTRY: Final = "it needs a schema registry, which other workers here have; give this one --schema-registry"


class MustAsk(Unavailable):
    """Call `InputReader.catch_up`, and read the input again."""


class InputReader:
    """Calls no input malformed for want of a registry: a replay would contradict that."""

    def __init__(self, context: TaskContext, partition: int) -> None:
        self._context = context
        self._registry = context.registry
        self._partition = partition
        self._others_have_registry: bool | None = None
        self._faults: dict[int, Fault] = {}
        self._set_aside: int | None = None  # The input that an operator has asked to skip.
        self.requests_from = 0  # The changelog offset from which such a request counts.
        self.paused_by: Fault | None = None
        self.imports = ImportGuard(position=None)
        self._doubts_an_import = False

    def resume_at(self, position: Position | None) -> None:
        """After a rebalance. A worker with a registry may have joined, and another may have gone past a fault."""
        self._others_have_registry = None
        self.imports = ImportGuard(position)
        self._faults.clear()
        self.paused_by = None

    def stop_at(self, fault: Fault) -> None:
        if fault.offset in self._faults:  # Even its notice raised, so that must name no stream.
            fault = fault._replace(event=None)
        self._faults[fault.offset] = fault

    def read(self, fetched: Fetched) -> Event:
        """Raises `Unavailable` if the input must wait."""
        headers = fetched.headers
        revision = requested_revision(headers) if headers else REVISION
        if self.imports.in_use_from is None:
            self.imports.see(fetched)
        if self._faults and (fault := self._faults.get(fetched.offset)):
            return self._in_place_of(fault, revision)
        event = decode_input(fetched.value, headers, self._registry, revision)
        if event.stream is None and self._registry is None and needs_registry(fetched.value, headers, revision):
            if self._others_have_registry is None:
                raise MustAsk
            if self._others_have_registry:
                self.stop_at(Fault(offset=fetched.offset, cause=_LACKS_REGISTRY))
                return self.read(fetched)
        return event if revision == REVISION else self._if_imported(event, fetched.offset)

    def _if_imported(self, event: Event, offset: int) -> Event:
        if event.stream is not None and partition_for(event.stream, self._context.partitions) != self._partition:
            return event  # It is judged where it is forwarded to.
        is_allowed = self.imports.allows(offset)
        if is_allowed is None:
            self._doubts_an_import = True
            raise MustAsk
        return event if is_allowed else carried_refusals.denied_its_revision(event)

    def _in_place_of(self, fault: Fault, revision: int) -> Event:
        """Only an input that is at fault can be set aside, so no request can hide a good one."""
        if self._set_aside != fault.offset:
            self.paused_by = fault
            raise Unavailable(fault.describe(self._partition))
        self.paused_by = None
        return carried_refusals.set_aside(fault.event or carried_refusals.unread(revision))

    def catch_up(self, waiting: Iterable[Fetched]) -> None:
        """The slow asking, for which no other partition should wait. Raises `Unavailable` in an outage."""
        cluster = self._context.cluster
        if self._doubts_an_import:
            self.imports.ask_the_others(cluster, partitions=self._context.partitions)
            self._doubts_an_import = False
        elif self.paused_by:
            with suppress(Unavailable):
                requested, self.requests_from = requested_set_aside(cluster, self._partition, since=self.requests_from)
                self._set_aside = self._set_aside if requested is None else requested
        elif self._registry is None:
            self._others_have_registry = registry_was_announced(cluster, self._partition)
        else:
            for fetched in waiting:  # All of them, so that unknown ids are doubted together and not in turn.
                if needs_registry(fetched.value, fetched.headers):
                    with suppress(NotKnownYet, MustAsk):
                        self.read(fetched)
