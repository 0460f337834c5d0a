"""Which header stands for which field. docs/columns.md lists them all, and a test keeps the two alike."""

import shlex
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.roles import DEEDS, ROLE_SPELLINGS, role_in
from processor.history.columns.spelling import plain, words_of
from processor.history.columns.units import is_money, sign_of
from processor.history.read_options import ReadOptions, RowKind
from processor.procedures.inputs import PLAN_FIELDS, Design

STATISTICS: Final = ("p_value", "e_value", "z", "local_fdr", "standard_error")
_NOT_ONE_CELL: Final = ("labels", "sequential", "backfill", *PLAN_FIELDS)
START_FIELDS: Final = tuple(name for name in Design.__struct_fields__ if name not in _NOT_ONE_CELL)
FINISH_FIELDS: Final[tuple[str, ...]] = (*STATISTICS, "effect", "support")
PLAN_SETTINGS: Final = ("traffic", "margin", "max_count")
FIELDS: Final = (
    *("experiment_id", "stream", "started_at", "finished_at", "decision_times"),
    *START_FIELDS,
    *FINISH_FIELDS,
    *("variant", "metric", "baseline", "status", "period", "user"),
    *PLAN_SETTINGS,
)
USER_ROLES: Final = ("value", "denominator", "covariate")  # A user's own numbers.
NAME: Final = "name"  # It stands for the id only if it tells the experiments apart.
LABEL: Final = "label"

# Each field also goes by its own name, which wins over these, as an earlier one here wins over a later.
ALIASES: Final = {
    "p_value": "pval p_values pvals p",
    "experiment_id": "id test_id experiment",
    "started_at": "started start start_date start_time date",
    "finished_at": "finished finish ended_at ended end end_date end_time finish_date",
    "decision_times": "decision_time",
    "lag": "lags",
    "e_value": "eval e_values",
    "z": "z_value z_score",
    "standard_error": "se std_err std_error",
    NAME: """experiment_name experiment_key experiment_title test_name test_key exp_id exp_name tracking_key ab_test
        name test key title campaign_id campaign_name campaign feature_key feature_flag flag_key feature""",
    "variant": """variant_name variation variation_name arm arm_name treatment treatment_name test_group_name test_group
        experiment_group group_name group variant_key variation_key variant_id variation_id group_id""",
    "metric": "metric_name metric_key metric_id kpi",
    "baseline": """is_baseline is_control control control_name baseline_name control_variant baseline_variant
        control_group control_group_name baseline_variation reference""",
    "status": "experiment_status test_status",
    "period": "as_of as_of_date snapshot_date snapshot day week month look ds dt",
    "user": "user_id userid uid visitor_id anonymous_id customer_id account_id device_id unit_id",
    "traffic": "traffic_weight traffic_split traffic_allocation",
}
# These often mean something else, so they count only where their cells bear them out.
LOOSE_ALIASES: Final = {
    "variant": "bucket cell condition version branch",
    "metric": "goal goal_name measure endpoint outcome",
    "status": "state",
}
# In a table of users, these are a user's own.
OF_A_USER: Final = ("date", "name", "key", "title", "test", "feature", "campaign", "campaign_id", "campaign_name")
_NUMERIC: Final = (*START_FIELDS, *FINISH_FIELDS, *PLAN_SETTINGS)
_CHOSEN: Final = -1
# What a header means changes with what a row is. Nothing, where the field is empty.
_BY_KIND_OF_ROW: Final[dict[RowKind, dict[str, str]]] = {
    "daily": {"date": "period"},
    "cumulative": {"date": "period"},
    "per-user": {"id": "user", **dict.fromkeys(map(plain, OF_A_USER), "")},
}


class Header(NamedTuple):
    """`name` is the header's text, or the field that `--column` gave it."""

    place: int
    name: str
    text: str
    is_chosen: bool


class Candidate(NamedTuple):
    """A column that could be a field. The least is the best."""

    rank: int
    place: int
    is_loose: bool

    @property
    def is_chosen(self) -> bool:
        return self.rank == _CHOSEN

    @property
    def is_beyond_doubt(self) -> bool:
        """A flag chose it, or it has the field's own name."""
        return self.rank <= 0


@cache
def _meanings(rows: RowKind) -> dict[str, tuple[str, int, bool]]:
    """For each plain header: its field, its rank among that field's spellings, and whether it is loose."""
    known: dict[str, tuple[str, int, bool]] = {}
    for field in (NAME, *FIELDS):
        loose = LOOSE_ALIASES.get(field, "").split()
        spellings = [*([] if field == NAME else [field]), *ALIASES.get(field, "").split(), *loose]
        known |= {plain(each): (field, rank, each in loose) for rank, each in enumerate(spellings)}
    known |= {spelling: (field, len(known), False) for spelling, field in _BY_KIND_OF_ROW.get(rows, {}).items()}
    return known


def field_of(header: str, rows: RowKind = "totals") -> str:
    """Empty if it stands for none."""
    return _meanings(rows).get(plain(header), ("",))[0]


def _flagged_field(given: str, rows: RowKind) -> str:
    field = field_of(given, rows) or field_of(given)
    return "experiment_id" if field == NAME else field


def column_flag(field: str, header: str) -> str:
    return "--column " + shlex.quote(f"{field}={header}")


def label_name(header: str) -> str | None:
    """`label.team`, `Label: team` and `labels_team` all name the label `team`."""
    rest = header[len(LABEL) :].removeprefix("s")
    return rest.lstrip(" ._:-") or None if header.lower().startswith(LABEL) and rest[:1] in (*" ._:-",) else None


def check_flagged_fields(options: ReadOptions) -> None:
    for given in options.columns:
        words = words_of(given)
        ends_in_a_field = words and words[-1] in (*USER_ROLES, *PLAN_SETTINGS, *DEEDS)
        if not (field_of(given) or label_name(given) or ends_in_a_field or role_in(words)):
            fields = ", ".join(dict.fromkeys((*FIELDS, *ROLE_SPELLINGS, *USER_ROLES)))
            raise FdrstreamError(f"--column names the unknown field {quoted(given)}; the fields are {fields}")


def _places_of(wanted: str, header: Sequence[str]) -> list[int]:
    """The nearest spelling wins, so that `CTR` and `CTR (%)` can be told apart."""
    for spell in (str, str.casefold, plain):
        if places := [place for place, cell in enumerate(header) if spell(cell) == spell(wanted)]:
            return places
    return []


def check_flagged_headers(header: Sequence[str], options: ReadOptions) -> None:
    for given, wanted in options.columns.items():
        places = _places_of(wanted, header) if wanted else [0]
        if not places:
            only = quoted(", ".join(header), 300)
            raise FdrstreamError(f"--column {given}={wanted}: the header has no such column, only {only}")
        if len(places) > 1:
            columns = f"columns {places[0] + 1} and {places[1] + 1}"
            raise FdrstreamError(f"--column {given}={wanted}: {columns} both have that name; rename or remove one")


def headers_in(header: Sequence[str], options: ReadOptions) -> list[Header]:
    """A column that a flag chose has no other meaning."""
    chosen = [
        Header(place=place, name=given, text=header[place], is_chosen=True)
        for given, wanted in options.columns.items()
        for place in (_places_of(wanted, header)[:1] if wanted else ())
    ]
    taken = {each.place for each in chosen}
    turned_off = {plain(given) for given, wanted in options.columns.items() if not wanted}
    return chosen + [
        Header(place=place, name=cell, text=cell, is_chosen=False)
        for place, cell in enumerate(header)
        if place not in taken and not (turned_off and plain(cell) in turned_off)
    ]


def _flagged_fields(options: ReadOptions) -> set[str]:
    fields = {_flagged_field(given, options.rows) for given in options.columns}
    return fields | {NAME} if "experiment_id" in fields else fields


def candidates_in(header: Sequence[str], options: ReadOptions) -> dict[str, list[Candidate]]:
    """For each field that some header could be, the best first."""
    meanings = _meanings(options.rows)
    flagged = _flagged_fields(options)
    found: defaultdict[str, list[Candidate]] = defaultdict(list)
    for each in headers_in(header, options):
        if each.is_chosen:
            found[_flagged_field(each.name, options.rows)].append(Candidate(_CHOSEN, each.place, is_loose=False))
        elif (meaning := meanings.get(plain(each.name))) and meaning[0] not in flagged:
            field, rank, is_loose = meaning
            if field in _NUMERIC or not (sign_of(each.text) or is_money(each.text)):  # `Variant %` names no arm.
                found[field].append(Candidate(rank=rank, place=each.place, is_loose=is_loose))
    return {field: sorted(candidates) for field, candidates in found.items() if field}


def turns_off(field: str, options: ReadOptions) -> bool:
    return any(not wanted and _flagged_field(given, options.rows) == field for given, wanted in options.columns.items())
