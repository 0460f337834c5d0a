"""Whether a reader can have the updates. An earlier release's namespace lacks their topic, and so do its ACLs."""

from processor.cluster.admin import TopicAccess
from processor.cluster.topics import Topics


def readable_outputs(topics: Topics, updates: TopicAccess) -> tuple[str, ...]:
    return topics.outputs if updates == "readable" else topics.answers


def why_no_updates(access: TopicAccess, topic: str) -> str:
    if access == "missing":
        return f"{topic} does not exist yet, and a worker of release 0.3 or later makes it"
    return f"{topic} may not be read; see the ACLs in docs/operating.md"
