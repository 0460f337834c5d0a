"""The columns that hold each arm's own numbers.

A *long* table has a row for each arm, as in `variant, users, conversions`. A *wide* one has each arm's columns side by
side, as in `control_users, variant_users`. In both, a header can name its metric too, as in `revenue_mean`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from processor.history.columns.header_names import Header, headers_in, label_name
from processor.history.columns.roles import (
    CONVERSIONS,
    DEEDS,
    FORMS,
    MORE_SUMS,
    RATE,
    SUMS,
    Form,
    is_a_role,
    role_in,
    without_fillers,
)
from processor.history.columns.spelling import Words, plain, words_of
from processor.history.columns.units import is_money, sign_of, without_unit
from processor.history.read_options import ReadOptions

# As in "Not converted" and "Cost per conversion".
NOT_IN_A_METRIC: Final = ("not", "non", "no", "never", "without", "per", "cost", "value")
NOT_AN_ARM: Final = ("all", "overall", "combined", "min", "max")
_MAX_WORDS: Final = 8

Headers = list[tuple[Words, Header]]  # Each with the words of its name, less those of its arm.


class RoleClaim(NamedTuple):
    """That a column has a role for a metric. The least is the best."""

    rank: int
    order: int
    place: int
    role: str
    metric: Words
    is_chosen: bool
    is_bare_name: bool = False  # Only a flag's metric has that name, and no word says what the column holds.


class Measure(NamedTuple):
    """One arm on one metric. Where a name is None, a cell of the row gives it."""

    arm: str | None
    metric: str | None
    places: dict[str, int]  # The count's, and those of each form that the table has in full.
    chosen: frozenset[str] = frozenset()  # The roles whose columns a flag named.
    rivals: tuple[tuple[str, int], ...] = ()  # Roles, each with another column that has as good a claim.
    is_doubtful: bool = False  # It stands beside a plain metric, and could be a breakdown of that.
    is_bare_name: bool = False

    def forms(self) -> list[Form]:
        return [form for form in FORMS if all(role in self.places for role in form)]

    def name_of(self, role: str) -> str:
        """As `--column` takes it."""
        return "_".join(filter(None, (self.arm, self.metric, role)))

    def flag_for(self, role: str, measures: Sequence["Measure"]) -> str:
        """The same, but a count that is not this metric's alone goes without the metric."""
        is_shared = role == "count" and sum(each.places[role] == self.places[role] for each in measures) > 1
        return self._replace(metric=None).name_of(role) if is_shared else self.name_of(role)


def named_metrics(options: ReadOptions) -> frozenset[str]:
    return frozenset(map(plain, (*options.goals, *options.guardrails))) - {""}


def _claim(words: Words, header: Header, metrics: frozenset[str]) -> RoleClaim | None:
    bare = without_unit(words)
    is_deed = "".join(without_fillers(bare)) in DEEDS
    place = header.place
    if not is_a_role(bare) and (is_deed or "".join(words) in metrics or "".join(bare) in metrics):
        metric = words if "".join(words) in metrics else bare
        claim = RoleClaim(0, 1, place, "conversions", metric, is_chosen=header.is_chosen, is_bare_name=not is_deed)
    elif found := role_in(bare):
        rank = found.rank + (not found.rest and not is_a_role(bare))  # `total_conversions` is second to `conversions`.
        claim = RoleClaim(rank, found.order, place, found.role, found.rest, is_chosen=header.is_chosen)
        is_listed = found.is_last and "/" not in header.name and set(found.rest).isdisjoint(NOT_IN_A_METRIC)
        is_asked_for = header.is_chosen or "".join(found.rest) in metrics
        if found.role in ("conversions", "rate") and not (is_listed or is_asked_for):
            return None
    else:
        return None
    return _within_its_unit(claim._replace(rank=-1) if header.is_chosen else claim, header)


def _within_its_unit(claim: RoleClaim, header: Header) -> RoleClaim | None:
    """Users are counted neither in percent nor in money."""
    if claim.role not in ("count", "conversions") or (is_money(header.text) and header.is_chosen):
        return claim
    if sign_of(header.text) and claim.role == "conversions":
        return claim._replace(role="rate", rank=claim.rank if claim.is_chosen else claim.rank + 1)
    return claim if header.is_chosen or not (sign_of(header.text) or is_money(header.text)) else None


def _claims(headers: Headers, metrics: frozenset[str]) -> list[RoleClaim]:
    return sorted(claim for words, header in headers if (claim := _claim(words, header, metrics)))


def _measure(arm: str | None, metric: Words, claims: dict[str, list[RoleClaim]]) -> Measure | None:
    roles = [role for form in FORMS if set(form) <= claims.keys() for role in form]
    if not roles or not claims["count"]:
        return None
    if SUMS[0] in roles:
        roles += [role for role in MORE_SUMS if role in claims]
    best = {role: claims[role][0] for role in ("count", *roles)}
    return Measure(
        arm=arm,
        metric="_".join(metric) or None,
        places={role: claim.place for role, claim in best.items()},
        chosen=frozenset(role for role, claim in best.items() if claim.is_chosen),
        rivals=tuple((role, each.place) for role in best for each in claims[role][1:] if each.rank == best[role].rank),
        is_bare_name=any(claim.is_bare_name for claim in best.values()),
    )


def _of_one_arm(arm: str | None, headers: Headers, metrics: frozenset[str]) -> Iterator[Measure]:
    by_metric: defaultdict[Words, dict[str, list[RoleClaim]]] = defaultdict(dict)
    for claim in _claims(headers, metrics):
        by_metric[claim.metric].setdefault(claim.role, []).append(claim)
    shared = by_metric[()].get("count", [])
    found = []
    for metric, claims in by_metric.items():
        own = claims.get("count", [])
        flag_overrides = bool(shared) and shared[0].is_chosen and not (own and own[0].is_chosen)
        if measure := _measure(arm, metric, claims | {"count": shared if flag_overrides or not own else own}):
            found.append(measure)
    found.sort(key=lambda each: min(place for role, place in each.places.items() if role != "count"))
    has_plain_metric = any(each.metric is None and each.forms() != [RATE] for each in found)
    has_counts = any(each.forms() != [RATE] for each in found)
    for each in found:
        is_asked_for = each.chosen - {"count"} or plain(each.metric or "") in metrics
        if is_asked_for or not set(each.forms()) <= {CONVERSIONS, RATE}:
            yield each
        elif each.forms() == [RATE]:
            if not has_counts:  # Beside counts it only repeats one of them, rounded.
                yield each._replace(is_doubtful=each.metric is not None and any(not one.metric for one in found))
        elif each.metric is None or not has_plain_metric:
            yield each
        elif by_metric[tuple(each.metric.split("_"))]["conversions"][0].rank == 0:
            yield each._replace(is_doubtful=True)


def _arms_in(headers: Headers) -> list[Words]:
    roles = (role_in(without_unit(words)) for words, _ in headers)
    arms = list(dict.fromkeys(found.rest for found in roles if found and found.role == "count" and found.rest))

    def is_a_metric_of_arms(arm: Words) -> bool:
        """As in `control_revenue_n`, beside `control_n` and the same for another arm."""
        endings = (arm[len(base) :] for base in arms if base != arm and arm[: len(base)] == base)
        return any(sum((*base, *ending) in arms for base in arms) > 1 for ending in endings)

    return [arm for arm in arms if "".join(arm) not in NOT_AN_ARM and not is_a_metric_of_arms(arm)]


def _wide(headers: Headers, metrics: frozenset[str]) -> list[Measure]:
    arms = _arms_in(headers)
    by_arm: dict[Words, Headers] = {arm: [] for arm in arms}
    longest_first = sorted(arms, key=len, reverse=True)
    for words, header in headers:
        for arm in longest_first:
            if words[: len(arm)] == arm:
                by_arm[arm].append((words[len(arm) :], header))
                break
            if (bare := without_unit(words))[-len(arm) :] == arm:
                by_arm[arm].append((bare[: -len(arm)], header))
                break
    measures = [each for arm, own in by_arm.items() for each in _of_one_arm("_".join(arm), own, metrics)]
    return measures if len({each.arm for each in measures}) > 1 else []


def _headers(header: Sequence[str], options: ReadOptions) -> Headers:
    flags = (role_in(words_of(given)) for given, wanted in options.columns.items() if not wanted)
    turned_off = {found.role for found in flags if found and not found.rest}
    headers = []
    for each in headers_in(header, options):
        words = words_of(each.name)
        if 0 < len(words) <= _MAX_WORDS and not label_name(each.name):
            found = role_in(without_unit(words))
            if each.is_chosen or not (found and found.role in turned_off):
                headers.append((words, each))
    return headers


def roles_among(header: Sequence[str], options: ReadOptions) -> list[RoleClaim]:
    """Also those that make no whole form. It is for advice."""
    return _claims(_headers(header, options), named_metrics(options))


def find_measures(header: Sequence[str], options: ReadOptions, has_arm_rows: bool = False) -> list[Measure]:
    """`has_arm_rows` settles whether `a_users, a_conversions, b_users, b_conversions` are two arms or two metrics."""
    headers = _headers(header, options)
    metrics = named_metrics(options)
    long = list(_of_one_arm(None, headers, metrics))
    is_flagged_as_long = any(each.chosen - {"count"} and each.metric is None for each in long)
    return long if long and (has_arm_rows or is_flagged_as_long) else _wide(headers, metrics) or long
