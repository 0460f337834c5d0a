"""The columns that hold each arm's own numbers.

A *long* table has a row for each arm, as in `variant, users, conversions`. A *wide* one has each arm's columns side by
side, as in `control_users, variant_users`. In both, a header can name its metric too, as in `revenue_mean`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from processor.history.columns.header_names import MEASURE_FIELDS, label_name, plain, words_of
from processor.history.read_options import ReadOptions

Words = tuple[str, ...]
Columns = dict[Words, int]  # Each header's place.

# Of two spellings in one table, the earlier wins.
_SPELLINGS: Final = {
    "count": """count n users totalusers uniqueusers usercount numusers nusers visitors totalvisitors uniquevisitors
        samplesize samples units unitcount participants subjects exposures exposed recipients trials observations nobs
        size sessions visits impressions views sent total""",
    "conversions": "conversions conversion converted converters conv successes success conversioncount numconversions",
    "rate": "conversionrate rate convrate cvr cr ctr",
    "mean": "mean average avg",
    "variance": "variance var",
    "standard_deviation": "standarddeviation sd std stddev stdev",
    "standard_error": "standarderror sem se stderr",
}
_ROLES: Final = {
    spelling: (role, rank) for role, text in _SPELLINGS.items() for rank, spelling in enumerate(text.split())
}
# Counts of users who did something. Each is a metric of that name.
_DEEDS: Final = frozenset({"clicks", "purchases", "purchasers", "orders", "signups", "opens", "installs", "buyers"})
_FORMS: Final = (
    ("conversions",),
    ("mean", "variance"),
    ("mean", "standard_deviation"),
    ("mean", "standard_error"),
    ("rate",),
)
_FILLERS: Final = frozenset({"of", "in", "the", "total", "num", "number", "no", "unique"})
_MAX_WORDS: Final = 8


class Measure(NamedTuple):
    """One arm on one metric. Where a name is None, a cell of the row gives it."""

    arm: str | None
    metric: str | None
    places: dict[str, int]  # The count's, and those of each form that the table has in full.

    def forms(self) -> list[tuple[str, ...]]:
        return [form for form in _FORMS if all(role in self.places for role in form)]


def _split_role(words: Words) -> tuple[str, int, Words] | None:
    """A header's role, that spelling's rank, and the rest of its words. The role may stand first or last."""
    for length in range(len(words), 0, -1):
        for named, rest in ((words[-length:], words[:-length]), (words[:length], words[length:])):
            if meaning := _ROLES.get("".join(named)):
                return *meaning, tuple(word for word in rest if word not in _FILLERS)
    return None


def _by_metric(columns: Columns, metrics: frozenset[str]) -> dict[Words, dict[str, int]]:
    ranked = []
    for words, place in columns.items():
        essence = tuple(word for word in words if word not in _FILLERS)
        if "".join(words) not in _ROLES and ("".join(words) in metrics or "".join(essence) in _DEEDS):
            ranked.append((0, place, words, "conversions"))
        elif found := _split_role(words):
            role, rank, rest = found
            ranked.append((rank, place, rest, role))
    places: defaultdict[Words, dict[str, int]] = defaultdict(dict)
    for _, place, metric, role in sorted(ranked):
        places[metric].setdefault(role, place)
    return places


def _of_one_arm(arm: str | None, columns: Columns, metrics: frozenset[str]) -> Iterator[Measure]:
    by_metric = _by_metric(columns, metrics)
    shared_count = by_metric.get((), {}).get("count")
    found = []
    for metric, places in sorted(by_metric.items(), key=lambda each: min(each[1].values())):
        count = places.get("count", shared_count)
        usable = {role: places[role] for form in _FORMS if set(form) <= places.keys() for role in form}
        if count is not None and usable:
            found.append(Measure(arm=arm, metric="_".join(metric) or None, places=usable | {"count": count}))
    # A rate beside counts only repeats one of them, rounded.
    return iter([each for each in found if each.forms() != [("rate",)]] or found)


def _columns_of(arm: Words, columns: Columns) -> Columns:
    size = len(arm)
    first = {words[size:]: place for words, place in columns.items() if words[:size] == arm}
    return {words[:-size]: place for words, place in columns.items() if words[-size:] == arm} | first


def _wide(columns: Columns, metrics: frozenset[str]) -> list[Measure]:
    roles = (_split_role(words) for words in columns)
    arms = dict.fromkeys(found[2] for found in roles if found and found[0] == "count" and found[2])
    measures = [each for arm in arms for each in _of_one_arm("_".join(arm), _columns_of(arm, columns), metrics)]
    return measures if len({each.arm for each in measures}) > 1 else []


def find_measures(header: Sequence[str], options: ReadOptions, has_arm_rows: bool = False) -> list[Measure]:
    """`has_arm_rows` settles whether `a_users, a_conversions, b_users, b_conversions` are two arms or two metrics."""
    given = {plain(field): text for field, text in options.columns.items()}
    renamed = {plain(given[plain(field)]): field for field in MEASURE_FIELDS if given.get(plain(field))}
    turned_off = {field for field in MEASURE_FIELDS if given.get(plain(field)) == ""}
    columns: Columns = {}
    for place, cell in sorted(enumerate(header), key=lambda each: plain(each[1]) not in renamed):
        words = words_of(renamed.get(plain(cell), cell))
        if 0 < len(words) <= _MAX_WORDS and not label_name(cell):
            role = _split_role(words)
            if not (role and role[0] in turned_off):
                columns.setdefault(words, place)
    metrics = frozenset(map(plain, (*options.goals, *options.guardrails)))
    long = list(_of_one_arm(None, columns, metrics))
    return long if has_arm_rows and long else _wide(columns, metrics) or long
