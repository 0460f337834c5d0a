"""Experiments, newest first. The address holds the filters."""

from datetime import date, datetime
from typing import Any, Final, Literal

from msgspec import Struct, structs

from processor.common.times import DAY, epoch_milliseconds
from processor.gateway.model.experiment_queries import Place, newest
from processor.gateway.pages.base import Page, address, query_of
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import LABEL_PREFIX, Call, converted
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.experiments import ExperimentQuery, selection_of

MOST_STREAMS_OFFERED: Final = 1000
_SHOWN: Final = 50
_OUTCOMES: Final = {
    "pending": "Running or waiting",
    "stop-harm": "Running, and does harm",
    "stop-futile": "Running, and unlikely to win",
    "win": "Wins",
    "safe": "Safe to ship",
    "unplanned": "Discoveries with no plan",
    "discovery": "All discoveries",
    "no-discovery": "No win",
    "near-miss": "Near misses",
    "review": "Wins that need a review",
    "corrected": "Corrected or withdrawn",
    "abandoned": "Abandoned",
    "abstained": "Not tested",
}
# The choices that are no outcome of the API's.
_AS_API_FILTERS: Final = {
    "stop-harm": {"advice": "stop-harm"},
    "stop-futile": {"advice": "stop-futile"},
    "win": {"has_winner": "true", "do_no_harm": "false"},
    "safe": {"has_winner": "true", "do_no_harm": "true"},
    "unplanned": {"outcome": "discovery", "has_winner": "false"},
    "near-miss": {"near_miss": "true"},
    "review": {"advice": "review"},
    "corrected": {"corrected": "true"},
}
_Outcome = Literal[
    "pending",
    "stop-harm",
    "stop-futile",
    "win",
    "safe",
    "unplanned",
    "discovery",
    "no-discovery",
    "near-miss",
    "review",
    "corrected",
    "abandoned",
    "abstained",
]


class Filters(Struct):
    """Both days count, in UTC."""

    q: str = ""
    stream: str = ""
    outcome: _Outcome | None = None
    label: str = ""
    value: str = ""
    first_day: date | None = None
    last_day: date | None = None
    cursor: str = ""


def _start_of(day: date, days_later: int = 0) -> str:
    return str(max(0, epoch_milliseconds(datetime(day.year, day.month, day.day)) + days_later * DAY))


def _as_the_api_takes(filters: Filters) -> dict[str, Any]:
    given = {
        "q": filters.q.strip(),
        "stream": filters.stream,
        **_AS_API_FILTERS.get(filters.outcome or "", {"outcome": filters.outcome}),
        "since": filters.first_day and _start_of(filters.first_day),
        "until": filters.last_day and _start_of(filters.last_day, days_later=1),
    }
    return {name: value for name, value in given.items() if value}


def stream_names(call: Call) -> list[str]:
    return sorted(each.name for each in call.backend.streams_in(call.rights.read))[:MOST_STREAMS_OFFERED]


def listing_page(call: Call) -> Page:
    filters = query_of(call.request, Filters)
    if bool(filters.value) != bool(filters.label):
        raise Problem("invalid", "a filter by label needs both the label's name and its value")
    asked = _as_the_api_takes(filters)
    labels = {filters.label: filters.value} if filters.label else {}
    selection = selection_of(call, converted(asked | {"labels": labels}, ExperimentQuery, strict=False))
    after = Place(*place_in(filters.cursor, tuple[Integer, str, Integer])) if filters.cursor else None
    found = newest(call.backend.model, selection, after, limit=_SHOWN)

    def from_place(cursor: str) -> str:
        return address("experiments", **structs.asdict(filters) | {"cursor": cursor})

    by_label = {LABEL_PREFIX + name: value for name, value in labels.items()}
    values = {
        "filters": filters,
        "is_filtered": bool(asked or labels),
        "outcomes": _OUTCOMES,
        "stream_names": stream_names(call),
        "states": found.states,
        "older": from_place(cursor_for(found.next_after)) if found.next_after else None,
        "newest": from_place("") if after else None,
        "csv": address("v1/experiments", format="csv", **asked, **by_label),
    }
    return Page("experiments", values)
