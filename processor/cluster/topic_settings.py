"""The settings that each topic must have, and those that a new one is given where the cluster allows."""

from typing import Final

from processor.cluster.topics import Topics

_KEEP_FOR_EVER: Final = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_COMPACT: Final = {"cleanup.policy": "compact"}
# Because only closed segments are compacted, and recovery reads all the rest.
_SMALL_SEGMENTS: Final = {"segment.bytes": str(64 * 2**20)}


def needed_settings(topics: Topics, topic: str) -> dict[str, str]:
    return _COMPACT if topic == topics.changelog else _KEEP_FOR_EVER


def wished_settings(topics: Topics, topic: str, replication: int, max_input_bytes: int | None) -> dict[str, str]:
    safety = {"min.insync.replicas": str(2 if replication >= 3 else 1), "unclean.leader.election.enable": "false"}
    settings = needed_settings(topics, topic) | safety
    if topic == topics.changelog:
        settings |= _SMALL_SEGMENTS
    if max_input_bytes and topic == topics.events:
        settings["max.message.bytes"] = str(max_input_bytes)
    return settings
