"""Which of an experiment's arms is the control."""

from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Final

from processor.history.columns.header_names import plain, words_of
from processor.history.columns.table import TableRow
from processor.history.read_options import ReadOptions

_CONTROL_WORDS: Final = frozenset({"control", "ctrl", "baseline", "original", "placebo", "holdout", "kontrolle"})
_YES: Final = frozenset({"true", "t", "yes", "y", "1", "1.0", "x"})


@lru_cache(maxsize=4096)
def _is_named_as_control(arm: str) -> bool:
    words = words_of(arm)
    return not _CONTROL_WORDS.isdisjoint(words) and {"vs", "non", "not"}.isdisjoint(words)


def controls_among(arms: Collection[str], baselines: Iterable[tuple[str, str]], options: ReadOptions) -> list[str]:
    """One, unless the table leaves it open. `baselines` has each arm's cell in a baseline column.

    The user's word comes first, then such a column, and then the arms' names.
    """
    for control in options.controls:
        if given := [arm for arm in arms if arm.casefold() == control.casefold()]:
            return given
    cells = [(arm, cell) for arm, cell in baselines if cell]
    marked = {cell for _, cell in cells if cell in arms}
    if len({cell for _, cell in cells}) > 1 or not marked:  # A column of names has one value, and one of flags two.
        marked = {arm for arm, cell in cells if cell.lower() in _YES}
    if len(marked) == 1:
        return list(marked)
    named = [arm for arm in arms if _is_named_as_control(arm)]
    return [arm for arm in named if plain(arm) in _CONTROL_WORDS] or named


def shows_a_control(rows: list[TableRow], columns: Mapping[str, int], options: ReadOptions) -> bool:
    """Whether the control has rows of its own."""
    if "variant" not in columns:
        return False
    arms = [row.cells[columns["variant"]] for row in rows]
    flags = [row.cells[columns["baseline"]] for row in rows] if "baseline" in columns else []
    return bool(controls_among(set(arms), zip(arms, flags, strict=False), options))
