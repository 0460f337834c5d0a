"""Places in the topics, and the open transactions that hide what follows them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError, Unavailable

TopicAndPartition = tuple[str, int]
Offsets = Mapping[TopicAndPartition, int]


def partitions_of(topics: Iterable[str], numbers: Collection[int]) -> list[TopicAndPartition]:
    return [(topic, number) for topic in topics for number in numbers]


class OpenTransaction(NamedTuple):
    """Readers get nothing from its offset on, until it ends."""

    topic: str
    partition: int
    offset: int

    def __str__(self) -> str:
        where = f"offset {self.offset} of {self.topic} partition {self.partition}"
        return f"an open transaction at {where} hides what follows"


class LostInput(FdrstreamError):
    def __init__(self, topic: str, partition: int, first: int, last: int) -> None:
        self.partition = partition
        self.first = first
        where = f"{topic} partition {partition}, offsets {first} to {last}"
        self.what = f"input was lost from {where}, as when the topic has been compacted"
        super().__init__(f"{self.what}; restore a backup, as docs/recovery.md says")


END_THE_TRANSACTION: Final = "end it in its producer, or with `kafka-transactions.sh abort`"


def refuse_if_open(transactions: list[OpenTransaction]) -> None:
    if transactions:
        raise Unavailable(f"{transactions[0]}; {END_THE_TRANSACTION}, and run this again")
