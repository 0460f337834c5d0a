"""A data frame as the rows of `results`. Frames are known by their methods, so that no library is imported."""

from collections import Counter
from decimal import Decimal
from math import isnan
from typing import Any

from processor.wire.event_bodies import whole_as_text


def number_of(value: Decimal) -> int | float:
    is_whole = value.is_finite() and value.adjusted() < 18 and value == value.to_integral_value()
    return int(value) if is_whole else float("nan" if value.is_nan() else value)


def rows_of(frame: Any) -> list[dict[str, Any]] | None:
    """None for what is no frame. An empty cell is left out, as one query gives several forms by leaving cells empty."""
    if hasattr(frame, "to_dicts"):  # polars
        columns = frame.columns
        rows = frame.rows()
    elif hasattr(frame, "itertuples"):  # pandas
        if any(frame.index.names):  # As after `groupby`.
            frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
        columns = frame.columns
        rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    else:
        return None
    names = [str(column).lower() for column in columns]  # Some warehouses give them in capitals.
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"results has more than one column called {repeated[0]!r}")
    return [_filled_cells(names, row) for row in rows]


def _filled_cells(names: list[str], row: tuple[Any, ...]) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(names, row, strict=True):
        value = number_of(cell) if isinstance(cell, Decimal) else cell
        if value is not None and value != "" and not (isinstance(value, float) and isnan(value)):
            cells[name] = whole_as_text(value) if name in ("variant", "metric") else value
    return cells
