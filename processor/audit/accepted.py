"""What an auditor takes on trust, by name."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

from processor.cluster.reading import Message
from processor.cluster.topics import short_name_of


@dataclass(frozen=True)
class Accepted:
    refusals: frozenset[tuple[int, int]] = frozenset()  # An input's partition and offset.
    strays: frozenset[tuple[str, int, int]] = frozenset()  # An output's topic, partition and offset.

    def without_strays(self, messages: Iterator[Message]) -> Iterator[Message]:
        if not self.strays:
            return messages
        return (each for each in messages if (each.topic(), each.partition(), each.offset()) not in self.strays)


NOTHING: Final = Accepted()


def refusal_flag(partition: int, offset: int) -> str:
    return f"--accept-refusal {partition}:{offset}"


def stray_flag(topic: str, partition: int, offset: int) -> str:
    return f"--accept-stray {short_name_of(topic)}:{partition}:{offset}"
