"""A namespace's topics. Those between `events` and `changelog` hold records, and all else follows from this list."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Final, Self


@dataclass(frozen=True)
class Topics:
    events: str
    levels: str
    decisions: str
    notices: str
    updates: str
    changelog: str

    @classmethod
    def in_namespace(cls, named: Callable[[str], str]) -> Self:
        names = {name: named(f"experiment-{name}") for name in ("events", *OUTPUTS)}
        return cls(**names, changelog=named("fdrstream-state-changelog"))

    def named(self, short_name: str) -> str:
        """For a name in `OUTPUTS`, or a record's `topic`."""
        topic: str = getattr(self, short_name)
        return topic

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(map(self.named, OUTPUTS))

    @property
    def answers(self) -> tuple[str, ...]:
        """The outputs that every reader needs. An earlier release's namespace lacks `updates`, and so do its ACLs."""
        return self.levels, self.decisions, self.notices

    @property
    def all(self) -> tuple[str, ...]:
        return self.events, *self.outputs, self.changelog


OUTPUTS: Final = tuple(field.name for field in fields(Topics)[1:-1])


def short_name_of(topic: str) -> str:
    """The reverse of `Topics.named`, in any namespace."""
    return topic.rpartition("-")[2]
