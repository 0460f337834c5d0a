"""One kind of thing that needs attention, and its items."""

from typing import Final, NamedTuple

from processor.gateway.pages.base import address

MOST_OF_A_STREAM: Final = 20


class Concern(NamedTuple):
    stream: str
    text: str
    link_text: str
    link: str


class Topic(NamedTuple):
    name: str
    title: str
    advice: str
    concerns: list[Concern]


def about_a_test(stream: str, experiment_id: str, text: str) -> Concern:
    return Concern(stream, text, "Open it", address("experiment", stream=stream, id=experiment_id))


def the_rest(stream: str, count: int, link_text: str, link: str) -> list[Concern]:
    """For a stream with more items than are listed."""
    more = count - MOST_OF_A_STREAM
    return [Concern(stream, f"{more:,} more.", link_text, link)] if more > 0 else []
