"""The columns that hold each user's own numbers, in a table with a row for each user."""

from collections.abc import Sequence
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.header_names import USER_ROLES, Header, column_flag, headers_in
from processor.history.columns.measures import named_metrics
from processor.history.columns.roles import DEEDS, role_in
from processor.history.columns.spelling import plain, words_of
from processor.history.read_options import ReadOptions

_VALUE: Final = "value"


class UserMetric(NamedTuple):
    """`places` has a value, and perhaps a denominator or a covariate. With no name, a cell or a flag gives it one."""

    name: str | None
    places: dict[str, int]


def _meaning(header: Header, metrics: frozenset[str]) -> tuple[str, str] | None:
    """Its metric, which may be empty, and its role."""
    words = words_of(header.name)
    found = role_in(words)
    if words and words[-1] in USER_ROLES and plain(header.name) not in metrics:
        metric = "_".join(words[:-1])
        is_asked_for = header.is_chosen or not metric or (words[-1] != _VALUE and plain(metric) in metrics)
        return (metric, words[-1]) if is_asked_for else None
    if found and found.role == "conversions" and not found.rest:
        return "", _VALUE
    if plain(header.name) in metrics or plain(header.name) in DEEDS:
        return "_".join(words), _VALUE
    if found and found.role == "conversions" and (header.is_chosen or plain("".join(found.rest)) in metrics):
        return "_".join(found.rest), _VALUE
    return None


def find_user_metrics(header: Sequence[str], options: ReadOptions) -> list[UserMetric]:
    """Only those that the flags ask for, so that no other column is read."""
    named = named_metrics(options)
    found: dict[str, dict[str, list[Header]]] = {}
    for each in headers_in(header, options):
        if meaning := _meaning(each, named):
            found.setdefault(meaning[0], {}).setdefault(meaning[1], []).append(each)
    valued = [metric for metric, roles in found.items() if _VALUE in roles]
    lacks_a_named_one = not named <= set(map(plain, valued))
    wanted = [
        metric
        for metric in valued
        if options.takes_every_metric or plain(metric) in named or (not metric and lacks_a_named_one)
    ]
    if len(wanted) == 1:  # Then a plain `covariate` can only be that metric's.
        found[wanted[0]] = found.get("", {}) | found[wanted[0]]
    return [UserMetric(name=metric or None, places=_places(found[metric])) for metric in wanted]


def _places(roles: dict[str, list[Header]]) -> dict[str, int]:
    return {role: headers[0].place for role, headers in roles.items()}


def check_user_metrics(header: Sequence[str], metrics: list[UserMetric], options: ReadOptions) -> None:
    """That no column was chosen in silence, and that each column which a flag names is read."""
    named = named_metrics(options)
    used = {place for metric in metrics for place in metric.places.values()}
    read_as: dict[tuple[str, str], Header] = {}
    for each in headers_in(header, options):
        if not (meaning := _meaning(each, named)):
            continue
        first = read_as.setdefault(meaning, each)
        field = "_".join(filter(None, meaning))
        if first is not each and first.place in used and not first.is_chosen:
            flags = " or ".join(column_flag(field, one.text) for one in (first, each))
            raise FdrstreamError(
                f"{quoted(first.text)} and {quoted(each.text)} could each be the {field}; pass {flags}"
            )
        if first is each and each.place not in used and (each.is_chosen or meaning[1] != _VALUE):
            example = column_flag(f"METRIC_{meaning[1]}", each.text)
            raise FdrstreamError(
                f"{quoted(each.text)} belongs to no goal or guardrail; name its metric, as in {example}"
            )
    for metric in metrics:
        if len(metric.places) == len(USER_ROLES):
            raise FdrstreamError("a metric takes a denominator or a covariate, and not both; leave one out")
    names = [metric.name for metric in metrics]
    if options.takes_every_metric and None in names:
        for metric in metrics:
            if metric.name and plain(metric.name) not in named:
                raise doubtful_metric(header[metric.places[_VALUE]], metric.name)


def doubtful_metric(header: str, metric: str) -> FdrstreamError:
    return FdrstreamError(
        f"{quoted(header)} may be a metric beside the plain one, or something else; to leave it out, pass "
        f"{column_flag(header, '')}; to use both, pass --goal result=increase --goal {metric}=increase, with each "
        "one's own direction, and with --guardrail for one that must only not get worse"
    )
