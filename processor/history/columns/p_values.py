"""A column of p-values, as valid ones: rounding and bounds must never make a result look stronger than it is."""

from typing import Final

from processor.history.columns.cells import Cells
from processor.history.columns.numbers import PValue, is_missing, parse_p_value
from processor.history.columns.units import sign_of, with_sign
from processor.history.read_options import BadCell, Warn, listed

_MOST_DECIMALS_WHEN_ROUNDED: Final = 10  # With more, a zero is taken for one too small for a float.


def _parse(cell: str) -> PValue | None:
    if is_missing(cell):
        return None
    found = parse_p_value(cell)
    if not 0 <= found.value <= 1:
        raise BadCell(
            "is no p-value, which is >= 0 and <= 1; correct it, or choose another with --column p_value=HEADER"
        )
    return found


def read_p_values(cells: Cells, warn: Warn) -> list[float | None]:
    sign = sign_of(cells.header[cells.columns["p_value"]])
    found = cells.parsed("p_value", (lambda cell: _parse(with_sign(cell, sign))) if sign else _parse)
    rows = zip(cells.rows, found, strict=True)
    odd = [(row.number, each) for row, each in rows if each and (each.is_bound or each.has_stars or not each.value)]
    if bounds := [number for number, each in odd if each.is_bound]:
        warn(f"{listed(bounds)}: a p-value '< x' is taken as x, and '> x' as 1; exact values could find more")
    if starred := [number for number, each in odd if each.has_stars]:
        warn(f"{listed(starred)}: the marks beside the p-values are dropped; only the numbers count")
    zeros = [number for number, each in odd if each.value == 0]
    if not zeros:
        return [None if each is None else each.value for each in found]
    # A column in scientific notation keeps its digits however small a value is.
    is_scientific = all("e" in cell.lower() for cell in cells.texts("p_value") if not is_missing(cell))
    zero = 0.0 if is_scientific else _value_of_zero([each for each in found if each])
    if zero:
        rounded = f"the column {cells.header_of('p_value')} is rounded"
        warn(f"{listed(zeros)}: {rounded}, so a p-value of 0 is taken as {zero:g}; export it with more digits")
    return [None if each is None else each.value or zero for each in found]


def _value_of_zero(p_values: list[PValue]) -> float:
    """The most that would round to 0. A spreadsheet drops trailing zeros, so the longest value shows the rounding."""
    decimals = max((each.decimals for each in p_values if not each.is_bound), default=0)
    return float(f"5e-{max(decimals, 0) + 1}") if decimals <= _MOST_DECIMALS_WHEN_ROUNDED else 0.0
