"""What to do about a table in which no results were found. The advice heeds the flags, so that it never loops."""

from collections.abc import Sequence
from typing import Final

from processor.common.text import quoted
from processor.history.columns.header_names import candidates_in, check_flagged_headers, column_flag
from processor.history.columns.measures import RoleClaim, roles_among
from processor.history.columns.numbers import YES_OR_NO
from processor.history.columns.roles import MORE_SUMS, role_in
from processor.history.columns.spelling import words_of
from processor.history.columns.suggestions import Body, likely_columns, likely_flags
from processor.history.read_options import ReadOptions

PER_USER: Final = "if each row is one user, pass --rows per-user to total each arm"
_SPREADS: Final = ("variance", "standard_deviation", "standard_error")
_A_RATE: Final = "the number of users who converted with --column conversions=HEADER"
_A_MEAN: Final = "a mean with --column mean=HEADER and --column standard_deviation=HEADER"


def _has_arms_as_columns(body: Body) -> bool:
    """Then the first column has what would be the headers."""
    found = (role_in(words_of(row[0])) for row in body if row)
    roles = {each.role for each in found if each and not each.rest}
    return "count" in roles and len(roles) > 1


def _looks_like_users(header: Sequence[str], body: Body, claims: list[RoleClaim], options: ReadOptions) -> bool:
    def is_yes_or_no(place: int) -> bool:
        return all(row[place].lower() in YES_OR_NO for row in body if place < len(row))

    has_ids = "user" in candidates_in(header, options)
    return has_ids or any(is_yes_or_no(each.place) for each in claims if each.role == "conversions")


def lacking_role(header: Sequence[str], claims: Sequence[RoleClaim]) -> str | None:
    """For the first of these columns that is half of a form."""
    for claim in claims:
        beside = {each.role for each in claims if each.metric == claim.metric}
        column = quoted(header[claim.place])
        prefix = "".join(f"{word}_" for word in claim.metric)
        if claim.role == "mean" and beside.isdisjoint(_SPREADS):
            flags = [f"--column {prefix}{role}=HEADER" for role in _SPREADS]
            return f"the mean {column} needs its spread; export one, and name it with {' or '.join(flags)}"
        if claim.role in _SPREADS and "mean" not in beside:
            return f"{column} needs the mean that it belongs to; name that with --column {prefix}mean=HEADER"
        if claim.role == "sum" and "sum_squares" not in beside:
            return (
                f"the sum {column} shows no variance; export the sum of each user's squared value, and name it with "
                f"--column {prefix}sum_squares=HEADER"
            )
        if claim.role in ("sum_squares", *MORE_SUMS) and "sum" not in beside:
            return f"{column} needs the sum that it belongs to; name that with --column {prefix}sum=HEADER"
    return None


def _for_counts(header: Sequence[str], body: Body, options: ReadOptions) -> str:
    claims = roles_among(header, options)
    roles = {each.role for each in claims}
    if _has_arms_as_columns(body):
        return (
            "each arm is a column; turn the table round, so that each arm has a row under variant, users, conversions"
        )
    if _looks_like_users(header, body, claims, options):
        return PER_USER
    if lacking := lacking_role(header, sorted(claims, key=lambda each: not each.is_chosen)):
        return lacking
    if any(each.role == "count" and not each.metric for each in claims):
        return f"name {_A_RATE}, or {_A_MEAN}"
    if roles - {"count"}:
        return f"name each arm's number of users with --column count=HEADER; or {PER_USER}"
    return (
        "name the p-values with --column p_value=HEADER; or each arm's users with --column count=HEADER, and "
        f"{_A_RATE}; or {PER_USER}"
    )


def _for_users(header: Sequence[str], options: ReadOptions) -> str:
    if named := [metric for metric in (*options.goals, *options.guardrails) if metric]:
        return f"name the column of {quoted(named[0])} with {column_flag(f'{named[0]}_value', 'HEADER')}"
    return "name the one to improve with --goal HEADER=increase or --goal HEADER=decrease"


def advice_for(header: Sequence[str], body: Body, options: ReadOptions) -> str:
    if not any(header):
        return "the file is empty"
    check_flagged_headers(header, options)
    columns = f"the columns are {quoted(', '.join(header), width=300)}"
    if options.rows == "per-user":
        return f"{columns}; {_for_users(header, options)}"
    fields = {found[0].place: field for field, found in candidates_in(header, options).items()}
    flags = likely_flags(header, body, found=set(fields.values()), used=fields)
    if "p_value" not in flags or options.has_periods:
        return f"{columns}; {_for_counts(header, body, options)}"
    others = [quoted(header[place]) for place in likely_columns("p_value", header, body)[1:4]]
    choice = f" (the p-values could also be {', '.join(others)})" if others else ""
    return f"if these are the right columns{choice}, pass {' '.join(flags.values())}"
