"""Which header stands for which field."""

import unicodedata
from collections.abc import Sequence
from typing import Final

from processor.errors import FdrstreamError
from processor.history.options import ReadOptions
from processor.procedures.inputs import PLAN_FIELDS, Design
from processor.text import quoted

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
)
LABEL: Final = "label"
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
}


def plain(header: str) -> str:
    """A header without its case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def spellings(options: ReadOptions) -> dict[str, tuple[str, int]]:
    """For each plain header, its field and its rank among that field's spellings."""
    fields = {plain(name): name for name in FIELDS}
    known = {
        spelling: (name, rank)
        for name in FIELDS
        for rank, spelling in enumerate((plain(name), *_ALIASES.get(name, ())))
    }
    for given, header in options.columns.items():
        name = fields.get(plain(given)) or known.get(plain(given), ("", 0))[0]
        if not name:
            raise FdrstreamError(
                f"--column names the unknown field {quoted(given)}; the fields are {', '.join(FIELDS)}"
            )
        known = {spelling: meaning for spelling, meaning in known.items() if meaning[0] != name}
        if header:
            known[plain(header)] = (name, 0)
    return known


def label_name(header: str) -> str | None:
    """`label.team`, `Label: team` and `labels_team` all name the label `team`."""
    rest = header[len(LABEL) :].removeprefix("s")
    return rest.lstrip(" ._:-") or None if header.lower().startswith(LABEL) and rest[:1] in (*" ._:-",) else None


def match_columns(header: Sequence[str], row_number: int, options: ReadOptions) -> dict[str, int]:
    known = spellings(options)
    plain_header = [plain(cell) for cell in header]
    for given, wanted in options.columns.items():
        if wanted and plain(wanted) not in plain_header:
            raise FdrstreamError(f"--column {given}={wanted}: the header in row {row_number} has no such column")
    ranked = sorted((*known[spelling], place) for place, spelling in enumerate(plain_header) if spelling in known)
    best: dict[str, tuple[int, int]] = {}
    for name, rank, place in ranked:
        if name in best and best[name][0] == rank:
            columns = f"columns {best[name][1] + 1} and {place + 1}"
            raise FdrstreamError(f"row {row_number}, {columns} are both {name}; rename or remove one")
        best.setdefault(name, (rank, place))
    return {name: place for name, (_, place) in best.items()}
