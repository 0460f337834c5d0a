"""Which header stands for which field."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.read_options import ReadOptions
from processor.procedures.inputs import PLAN_FIELDS, Design

STATISTICS: Final = ("p_value", "e_value", "z", "local_fdr", "standard_error")
_NOT_ONE_CELL: Final = ("labels", "sequential", "backfill", *PLAN_FIELDS)
START_FIELDS: Final = tuple(name for name in Design.__struct_fields__ if name not in _NOT_ONE_CELL)
FINISH_FIELDS: Final[tuple[str, ...]] = (*STATISTICS, "effect", "support")
FIELDS: Final = (
    "experiment_id",
    "stream",
    "started_at",
    "finished_at",
    "decision_times",
    *START_FIELDS,
    *FINISH_FIELDS,
    "variant",
    "metric",
    "baseline",
    "status",
)
# An arm's own numbers. measures.py finds them, since their headers can name an arm and a metric too.
ROLES: Final = ("count", "conversions", "rate", "mean", "variance", "standard_deviation")
MEASURE_FIELDS: Final = (*ROLES, *(f"{arm}_{role}" for arm in ("control", "variant") for role in ROLES))
# These stand for the id only if they tell the experiments apart.
NAME: Final = "name"
_OPTIONAL: Final = (NAME, "variant", "metric", "baseline", "status")  # A second such column is no mistake.
LABEL: Final = "label"


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# Each field also goes by its own name, which wins over these, as an earlier one here wins over a later.
_ALIASES: Final = {
    "p_value": ("pval", "pvalues", "pvals", "p"),
    "experiment_id": ("id", "testid", "experiment"),
    "started_at": ("started", "start", "startdate", "starttime", "date"),
    "finished_at": ("finished", "finish", "endedat", "ended", "end", "enddate", "endtime", "finishdate"),
    "decision_times": ("decisiontime",),
    "lag": ("lags",),
    "e_value": ("eval", "evalues"),
    "z": ("zvalue", "zscore"),
    "standard_error": ("se", "stderr", "stderror"),
    NAME: _words("""experimentname experimentkey experimenttitle testname testkey expid expname trackingkey abtest
        name test key title campaignid campaignname campaign featurekey featureflag flagkey feature"""),
    "variant": _words("""variantname variation variationname arm armname treatment treatmentname testgroupname
        testgroup experimentgroup groupname group variantkey variationkey variantid variationid groupid bucket cell
        condition version branch"""),
    "metric": _words("metricname metrickey metricid kpi goal goalname measure endpoint outcome"),
    "baseline": _words("""isbaseline iscontrol control controlname baselinename controlvariant baselinevariant
        controlgroup controlgroupname baselinevariation reference"""),
    "status": _words("experimentstatus teststatus state"),
}


def plain(header: str) -> str:
    """A header without its case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def folded(name: str) -> str:
    """A name without what tells two spellings of it apart. Signs stay, since "A+" and "A-" are two names."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def two_spellings(names: Iterable[str]) -> tuple[str, str] | None:
    first_of: dict[str, str] = {}
    for name in names:
        if (first := first_of.setdefault(folded(name), name)) != name:
            return first, name
    return None


def words_of(header: str) -> tuple[str, ...]:
    """`Control users`, `control_users` and `controlUsers` all give the same two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", unicodedata.normalize("NFKC", header))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def spellings(options: ReadOptions) -> dict[str, tuple[str, int]]:
    """For each plain header, its field and its rank among that field's spellings."""
    fields = {plain(name): name for name in FIELDS}
    known = {
        spelling: (name, rank)
        for name in (NAME, *FIELDS)
        for rank, spelling in enumerate((*([] if name == NAME else [plain(name)]), *_ALIASES.get(name, ())))
    }
    for given, header in options.columns.items():
        if plain(given) in map(plain, MEASURE_FIELDS):
            known.pop(plain(header), None)
            continue
        name = fields.get(plain(given)) or known.get(plain(given), ("", 0))[0]
        name = "experiment_id" if name == NAME else name
        if not name:
            raise FdrstreamError(
                f"--column names the unknown field {quoted(given)}; the fields are {', '.join((*FIELDS, *ROLES))}"
            )
        replaced = (name, NAME) if name == "experiment_id" else (name,)
        known = {spelling: meaning for spelling, meaning in known.items() if meaning[0] not in replaced}
        if header:
            known[plain(header)] = (name, 0)
    return known


def label_name(header: str) -> str | None:
    """`label.team`, `Label: team` and `labels_team` all name the label `team`."""
    rest = header[len(LABEL) :].removeprefix("s")
    return rest.lstrip(" ._:-") or None if header.lower().startswith(LABEL) and rest[:1] in (*" ._:-",) else None


def match_columns(header: Sequence[str], options: ReadOptions) -> dict[str, int]:
    known = spellings(options)
    plain_header = [plain(cell) for cell in header]
    for given, wanted in options.columns.items():
        if wanted and plain(wanted) not in plain_header:
            raise FdrstreamError(
                f"--column {given}={wanted}: the header has no such column, only {quoted(', '.join(header), 300)}"
            )
    ranked = sorted((*known[spelling], place) for place, spelling in enumerate(plain_header) if spelling in known)
    best: dict[str, tuple[int, int]] = {}
    for name, rank, place in ranked:
        if name in best and best[name][0] == rank and name not in _OPTIONAL:
            columns = f"columns {best[name][1] + 1} and {place + 1}"
            raise FdrstreamError(f"in the header, {columns} are both {name}; rename or remove one")
        best.setdefault(name, (rank, place))
    return {name: place for name, (_, place) in best.items()}


def turns_off_ids(options: ReadOptions) -> bool:
    """Then each row is an experiment of its own."""
    return not any(field == "experiment_id" for field, _ in spellings(options).values())
