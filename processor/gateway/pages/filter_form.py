"""The filters in a page's address, as the API takes them, and what their form offers."""

from collections import Counter, defaultdict
from datetime import date, datetime
from typing import Any, Final, NamedTuple

from msgspec import Struct, structs

from processor.common.text import quoted
from processor.common.times import DAY, epoch_milliseconds
from processor.gateway.model.experiment_queries import Selection, newest
from processor.gateway.pages.base import read_form
from processor.gateway.pages.similar_names import names_like
from processor.gateway.v1.calls import LABEL_PREFIX, Call, converted
from processor.gateway.v1.filters import ExperimentFilters, selection_of
from processor.outcomes.names import Names

MOST_STREAMS_OFFERED: Final = 1000
_TESTS_ASKED_FOR_LABELS: Final = 300
_MOST_LABELS_OFFERED: Final = 20
_MOST_VALUES_OFFERED: Final = 50
_LONGEST_OFFERED: Final = 100


class OutcomeChoice(NamedTuple):
    name: str
    api_filters: dict[str, str]


OUTCOMES: Final = {
    "running": OutcomeChoice("Running", {"status": "running"}),
    "stop-harm": OutcomeChoice("Running, and does harm", {"advice": "stop-harm"}),
    "stop-futile": OutcomeChoice("Running, and unlikely to win", {"advice": "stop-futile"}),
    "waiting": OutcomeChoice("Waiting for a verdict", {"status": "waiting"}),
    "pending": OutcomeChoice("Running or waiting", {"outcome": "pending"}),
    "ended": OutcomeChoice("Ended, without retests", {"status": "decided", "retest": "false"}),
    "win": OutcomeChoice("Wins", {"has_winner": "true", "do_no_harm": "false"}),
    "live-win": OutcomeChoice(
        "Wins, not backfilled", {"has_winner": "true", "do_no_harm": "false", "backfill": "false"}
    ),
    "past-win": OutcomeChoice("Wins, backfilled", {"has_winner": "true", "do_no_harm": "false", "backfill": "true"}),
    "safe": OutcomeChoice("Safe to ship", {"has_winner": "true", "do_no_harm": "true"}),
    "unplanned": OutcomeChoice("Discoveries with no plan", {"outcome": "discovery", "has_winner": "false"}),
    "discovery": OutcomeChoice("All discoveries", {"outcome": "discovery"}),
    "no-discovery": OutcomeChoice("No win", {"outcome": "no-discovery"}),
    "near-miss": OutcomeChoice("Near misses", {"near_miss": "true"}),
    "stopped-early": OutcomeChoice("Stopped early", {"stopped_early": "true", "backfill": "false"}),
    "caught-harm": OutcomeChoice("Harm was caught", {"caught_harm": "true", "backfill": "false"}),
    "review": OutcomeChoice("Wins that need a review", {"advice": "review"}),
    "corrected": OutcomeChoice("Corrected or withdrawn", {"corrected": "true"}),
    "retest": OutcomeChoice("Automatic retests", {"retest": "true"}),
    "abandoned": OutcomeChoice("Abandoned", {"outcome": "abandoned"}),
    "abstained": OutcomeChoice("Not tested", {"outcome": "abstained"}),
}


class Filters(Struct):
    """The first and the last day both count, in UTC."""

    q: str = ""
    stream: str = ""
    outcome: str = ""
    label: str = ""
    value: str = ""
    first_day: date | None = None
    last_day: date | None = None
    decided_from: date | None = None
    decided_through: date | None = None


class FilterForm(NamedTuple):
    """`errors` has a message for each field that is wrong. `labels` has recent labels' values, the commonest first."""

    filters: Filters
    errors: dict[str, str]
    selection: Selection
    api_query: dict[str, str]
    stream_names: list[str]
    labels: dict[str, list[str]]

    @property
    def given(self) -> dict[str, Any]:
        """For the address of another page with the same filters."""
        return {name: value for name, value in structs.asdict(self.filters).items() if value}


def _start_of(day: date | None, days_later: int = 0) -> str:
    return str(max(0, epoch_milliseconds(datetime(day.year, day.month, day.day)) + days_later * DAY)) if day else ""


def _as_the_api_takes(filters: Filters) -> dict[str, str]:
    given = {
        "q": filters.q.strip(),
        "stream": filters.stream,
        **(OUTCOMES[filters.outcome].api_filters if filters.outcome in OUTCOMES else {}),
        "since": _start_of(filters.first_day),
        "until": _start_of(filters.last_day, days_later=1),
        "decided_since": _start_of(filters.decided_from),
        "decided_until": _start_of(filters.decided_through, days_later=1),
    }
    return {name: value for name, value in given.items() if value}


def stream_names(call: Call) -> list[str]:
    return sorted(each.name for each in call.backend.streams_in(call.rights.read))[:MOST_STREAMS_OFFERED]


def why_no_stream(call: Call, name: str) -> str | None:
    call.check_may_read(name)
    if name in call.backend.model.streams:
        return None
    alike = names_like(name, among=sorted(each.name for each in call.backend.streams_in(call.rights.read)))
    return f"There is no stream {quoted(name)}." + (f" Did you mean {quoted(alike[0])}?" if alike else "")


def _recent_labels(call: Call, selection: Selection) -> dict[str, list[str]]:
    recent = newest(call.backend.model, Selection(streams=selection.streams), None, limit=_TESTS_ASKED_FOR_LABELS)
    uses: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for level in (state.level for state in recent.states if state.level):
        for name, value in Names(level.labels).other_labels.items():
            if name and value and max(len(name), len(value)) <= _LONGEST_OFFERED:
                uses[name][value] += 1
    commonest = sorted(uses, key=lambda name: (-uses[name].total(), name))[:_MOST_LABELS_OFFERED]
    return {name: sorted(dict(uses[name].most_common(_MOST_VALUES_OFFERED))) for name in commonest}


def _mistakes(call: Call, filters: Filters) -> dict[str, str]:
    def is_backwards(first: date | None, last: date | None) -> bool:
        return bool(first and last and first > last)

    backwards = "This day is before the first one."
    mistakes = {
        "stream": filters.stream and why_no_stream(call, filters.stream),
        "outcome": filters.outcome and filters.outcome not in OUTCOMES and "Choose one of the outcomes.",
        "label": filters.value and not filters.label and "Name the label that has this value.",
        "value": filters.label and not filters.value and "Give the value that the label must have.",
        "last_day": is_backwards(filters.first_day, filters.last_day) and backwards,
        "decided_through": is_backwards(filters.decided_from, filters.decided_through) and backwards,
    }
    return {field: message for field, message in mistakes.items() if isinstance(message, str) and message}


def read_filters(call: Call, *fields: str) -> FilterForm:
    """A page takes only these fields, or with none named, all."""
    filters, errors = read_form(call.request, Filters, fields)
    asked = _as_the_api_takes(filters)
    labels = {filters.label: filters.value} if filters.label and filters.value else {}
    selection = selection_of(call, converted({**asked, "labels": labels}, ExperimentFilters, strict=False))
    return FilterForm(
        filters=filters,
        errors=errors | _mistakes(call, filters),
        selection=selection,
        api_query=asked | {LABEL_PREFIX + name: value for name, value in labels.items()},
        stream_names=stream_names(call),
        labels=_recent_labels(call, selection),
    )
