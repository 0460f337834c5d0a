"""The rows of an experiment's results by arm and metric, checked against its plan."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import Final

from msgspec import Struct

from processor.common.text import quoted
from processor.inference.plan import Plan
from processor.inference.results import (
    BASIC_FORMS,
    CONVERSIONS,
    P_VALUE,
    Form,
    Forms,
    Result,
    bad_row,
    checked_form,
)

NEEDS_A_NEW_MARGIN: Final = "abandon the test, and start a new one with a margin below 1"
_NAMES_SHOWN: Final = 4


class Cell(Struct, gc=False):
    row: Result
    place: int
    form: Form


_Table = dict[tuple[str, str], Cell]  # By arm and metric.


def tabulate(plan: Plan, metrics: Collection[str], results: Sequence[Result], forms: Forms) -> _Table:
    table: _Table = {}
    firsts: dict[str, Cell] = {}
    for place, row in enumerate(results):
        cell = Cell(row, place, checked_form(row, place, forms))
        if row.variant == plan.control:
            if row.effect is not None:
                remedy = "leave the row out" + ("" if row.count else ", or give its count")
                raise bad_row(place, f"gives the control an effect; {remedy}")
        elif row.variant not in plan.variants:
            arms = _listed((plan.control, *plan.variants))
            raise bad_row(place, f"has the undeclared variant {quoted(row.variant)}; the arms are {arms}")
        metric = row.metric
        if metric is None:
            if len(metrics) > 1:
                raise bad_row(place, f"needs a metric, since the plan has several: {_listed(metrics)}")
            (metric,) = metrics
        elif metric not in metrics:
            raise bad_row(place, f"has the undeclared metric {quoted(metric)}; the metrics are {_listed(metrics)}")
        if table.setdefault((row.variant, metric), cell) is not cell:
            raise bad_row(place, f"repeats the row for {quoted(row.variant)} on {quoted(metric)}")
        if metric in plan.margins:
            _check_margin_fits(cell, metric, plan.margins[metric])
        if (first := firsts.setdefault(metric, cell)).form is not cell.form:
            _check_mixture(cell, first=first, metric=metric, has_margin=metric in plan.margins)
    return table


def _check_margin_fits(cell: Cell, metric: str, margin: float) -> None:
    if cell.form is P_VALUE:
        problem = f"has only a p-value, which cannot be held against the margin on {quoted(metric)}"
        raise bad_row(cell.place, f"{problem}; send the effect's standard_error, or each arm's numbers")
    if cell.form is CONVERSIONS and margin >= 1:
        raise bad_row(
            cell.place,
            f"is a rate, and the margin of {margin:g} on {quoted(metric)} is too large for one; a margin of one "
            f"percentage point is 0.01; {NEEDS_A_NEW_MARGIN}",
        )


def _check_mixture(cell: Cell, first: Cell, metric: str, has_margin: bool) -> None:
    """Release 0.2 let the basic forms mix, and without a margin they all mean the same."""
    if has_margin or cell.form not in BASIC_FORMS or first.form not in BASIC_FORMS:
        forms = f"as {cell.form.name}, and results[{first.place}] gives it as {first.form.name}"
        raise bad_row(cell.place, f"gives {quoted(metric)} {forms}; all rows of a metric need one form")


def _listed(names: Collection[str]) -> str:
    shown = ", ".join(map(quoted, islice(names, _NAMES_SHOWN)))
    return shown + ", …" if len(names) > _NAMES_SHOWN else shown
