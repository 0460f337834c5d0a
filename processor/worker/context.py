"""What a process's tasks share."""

from functools import cached_property
from typing import Final

from processor.cluster.admin import Cluster
from processor.engine.records import RECORD_TYPES
from processor.wire.record_codec import Encoder, avro_encoder, to_json
from processor.worker.protocol import WorkerOptions

# A refusal is for good, so the registry must keep to its "not found" for this long.
REGISTRY_DOUBT_SECONDS: Final = 10.0


class TaskContext:
    def __init__(self, cluster: Cluster, options: WorkerOptions, partitions: int) -> None:
        self.cluster = cluster
        self.options = options
        self.partitions = partitions
        self.topics = options.connection.topics
        self.registry = options.connection.registry(doubt=REGISTRY_DOUBT_SECONDS)
        self.topic_of = {each: self.topics.named(each.topic) for each in RECORD_TYPES.values()}

    @cached_property
    def encode(self) -> Encoder:
        if self.options.output_format == "json":
            return to_json
        if registry := self.registry:
            return avro_encoder(lambda schema: registry.prefix(self.topic_of[RECORD_TYPES[schema.type]], schema))
        return avro_encoder()
