"""Each row's comparison with the control, where a table has no arm's own numbers."""

from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import column_flag
from processor.history.columns.measures import roles_among
from processor.history.columns.p_values import read_p_values
from processor.history.columns.spelling import words_of
from processor.history.columns.units import without_unit
from processor.history.experiments.arm_numbers import check_one_unit
from processor.history.experiments.result_source import Fields
from processor.history.read_options import ReadOptions

# Beside a p-value only an effect's sign counts, so each of these serves, whatever its scale.
EFFECT_WORDS: Final = ("effect", "lift", "uplift", "delta", "diff", "difference", "change", "estimate", "coef", "logfc")
EFFECT_QUALIFIERS: Final = ("relative", "rel", "absolute", "abs", "observed", "estimated", "mean", "point", "treatment")


def _names_an_effect(header: str) -> bool:
    return "".join(word for word in without_unit(words_of(header)) if word not in EFFECT_QUALIFIERS) in EFFECT_WORDS


def _effect_place(cells: Cells) -> int:
    if "effect" in cells.columns:
        return cells.columns["effect"]
    likely = cells.likely("effect")
    listed = [place for place in likely if _names_an_effect(cells.header[place])] if "p_value" in cells.columns else []
    for other in listed[1:]:
        pairs = zip(cells.values("effect", listed[0]), cells.values("effect", other), strict=True)
        if any((one or 0) * (two or 0) < 0 for one, two in pairs):
            headers = [cells.header[place] for place in (listed[0], other)]
            flags = " or ".join(column_flag("effect", header) for header in headers)
            raise FdrstreamError(
                f"{quoted(headers[0])} and {quoted(headers[1])} could each be the effect, and their signs differ; "
                f"pass {flags}"
            )
    if listed:
        return listed[0]
    guess = (
        f" (if it is {quoted(cells.header[likely[0]])}, {column_flag('effect', cells.header[likely[0]])})"
        if likely
        else ""
    )
    remedy = f"name its column with --column effect=HEADER{guess}, or leave out --goal"
    raise FdrstreamError(f"a direction needs each result's effect; {remedy}")


class Estimates:
    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        if options.rows == "daily":
            raise FdrstreamError("--rows daily needs each arm's own numbers, since comparisons cannot be added up")
        effect_place = _effect_place(cells)
        takes_looks = options.max_count is not None or "max_count" in cells.columns or options.rows == "cumulative"
        # A p-value serves for neither looks nor margins.
        wants_errors = takes_looks or bool(options.margins) or cells.was_chosen("standard_error")
        has_errors = "standard_error" in cells.columns and "effect" in cells.columns
        self.p_values: list[float | None] = []
        if "p_value" in cells.columns and not (has_errors and wants_errors and not cells.was_chosen("p_value")):
            column = "p_value"
            field = "two_sided_p_value"
            self.p_values = read_p_values(cells, options.warn)
            statistics: list[Any] = self.p_values
            self.shape = "two-sided p-values, whose effects give the side"
        elif has_errors:
            column = field = "standard_error"
            statistics = cells.values(column)
            check_one_unit(cells, [effect_place, cells.columns[column]])
            self.shape = "effects and their standard errors"
        else:
            raise FdrstreamError("--goal and --guardrail need counts, p-values or standard errors; leave them out")
        self.columns = {"effect": effect_place, column: cells.columns[column]}
        self.rows: list[Fields | None] = [
            None if effect is None or statistic is None else {"effect": effect, field: statistic}
            for effect, statistic in zip(cells.values("effect", effect_place), statistics, strict=True)
        ]
        if takes_looks:
            self._add_counts(cells, options, has_errors=field == "standard_error")

    def _add_counts(self, cells: Cells, options: ReadOptions, has_errors: bool) -> None:
        counts = [each.place for each in roles_among(cells.header, options) if each.role == "count" and not each.metric]
        if counts and has_errors:
            self.columns["count"] = counts[0]
            for numbers, count in zip(self.rows, cells.values("count", counts[0]), strict=True):
                if numbers and count is not None:
                    numbers["count"] = count
        elif options.max_count is not None or "max_count" in cells.columns:
            raise FdrstreamError(
                "a test with a max_count needs each arm's own numbers, or else effect, standard_error and the smaller "
                "arm's count; export those, or leave out --max-count and pass --column max_count="
            )
