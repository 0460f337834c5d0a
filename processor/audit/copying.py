"""A namespace as the source of an import, for the move to more partitions or to erase a text."""

from collections.abc import Iterator
from functools import cached_property

from processor.audit.accepted import Accepted
from processor.audit.importing import (
    ImportedInput,
    max_input_bytes_of,
    output_format_of,
    published_records,
    require_audit,
)
from processor.audit.redaction import Redaction
from processor.cluster.admin import Cluster
from processor.cluster.input_log import InputLog
from processor.cluster.offsets import partitions_of, refuse_if_open
from processor.cluster.position import committed_positions
from processor.cluster.updates_access import readable_outputs
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress
from processor.engine.records import NOTICE_INPUT_BYTES, Notice, Record
from processor.wire.headers import headers_for, import_header


class CopiedNamespace:
    if_target_is_taken = "choose another --to-namespace"

    def __init__(self, cluster: Cluster, accepted: Accepted, redaction: Redaction | None = None) -> None:
        topics = cluster.topics
        self._redaction = redaction
        self.is_exact = redaction is None
        self._cluster = cluster
        self._accepted = accepted
        self.partitions = cluster.wait_for(topics.events, *topics.answers)
        self._inputs = partitions_of([topics.events], range(self.partitions))
        self._ends, still_open = cluster.settle(self._inputs)
        refuse_if_open(still_open)
        with_state = cluster.partition_counts().get(topics.changelog, 0)
        positions = committed_positions(cluster, list(range(with_state))) if with_state else {}
        self._first_partitions = next((each.partitions for each in positions.values()), self.partitions)
        updates = cluster.access_to(topics.updates)
        self._outputs = partitions_of(readable_outputs(topics, updates), range(self._first_partitions))
        self.mark = import_header(cluster.topic_ids()[topics.events].encode())
        self.expected_inputs = sum(self._ends.values())
        self.max_input_bytes = max_input_bytes_of(cluster)

    def audit(self, progress: Progress, processes: int) -> None:
        require_audit(self._cluster, progress, processes, accepted=self._accepted, partitions=self._first_partitions)

    def output_format(self) -> str:
        return output_format_of(self._cluster, self._outputs)

    def inputs(self) -> Iterator[ImportedInput]:
        for logged in InputLog(self._cluster, self.partitions, stream=None).whole():
            if self._redaction:
                was_refused = hash((logged.data or b"")[:NOTICE_INPUT_BYTES]) in self._refused_inputs
                event, data = self._redaction.input_of(logged.event, logged.data, was_refused=was_refused)
                yield ImportedInput(stream=event.stream, data=data, headers=headers_for(event))
            else:
                headers = headers_for(logged.event, logged.data, original=logged.headers)
                yield ImportedInput(stream=logged.event.stream, data=logged.data, headers=headers)

    @cached_property
    def _refused_inputs(self) -> set[int]:
        notices = (each for each in self._published() if isinstance(each, Notice))
        return {hash(each.input) for each in notices if each.is_refusal and not each.held}

    def _published(self) -> Iterator[Record]:
        return published_records(self._cluster, self._outputs, self._accepted)

    def records(self) -> Iterator[Record]:
        return map(self._redaction.record_of, self._published()) if self._redaction else self._published()

    def check_has_not_grown(self) -> None:
        if self._cluster.ends(self._inputs, committed=False) != self._ends:
            events = self._cluster.topics.events
            raise FdrstreamError(f"{events} grew during the copy; stop its producers and workers, and run this again")
