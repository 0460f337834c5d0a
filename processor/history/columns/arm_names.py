"""Which of an experiment's arms is the control, and which are no variants at all."""

import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Final, NamedTuple

from processor.common.text import quoted
from processor.history.columns.spelling import folded, words_of
from processor.history.columns.table import TableRow
from processor.history.read_options import ReadOptions

CONTROL_WORDS: Final = ("control", "ctrl", "baseline", "original", "placebo", "kontrolle")
HOLDOUT: Final = "holdout"
# Beside a control word, these change nothing. Nor does a number or a single letter.
ARM_WORDS: Final = ("group", "arm", "variant", "variation", "version", "cell", "bucket")
# What platforms call the users who saw several arms, or none.
NO_ARMS: Final = ("$multiple", "__multiple__", "(not set)", "unassigned")
_IN_BRACKETS: Final = re.compile(r".*[(\[]\s*(\w+)\s*[)\]]")
_YES: Final = frozenset({"true", "t", "yes", "y", "1", "1.0", "x"})


class UnclearControl(Exception):
    """The rest of a sentence about the experiment, with the flags that settle it."""


class SortedArms(NamedTuple):
    """`controls` has one, unless the table leaves it open."""

    controls: list[str]
    left_out: list[str]


@lru_cache(maxsize=4096)
def _word_in(arm: str) -> str | None:
    """The control word or `HOLDOUT`, if the name is that alone or by a listed pattern."""
    known = (*CONTROL_WORDS, HOLDOUT)
    if (bracketed := _IN_BRACKETS.fullmatch(arm)) and bracketed[1].casefold() in known:
        return bracketed[1].casefold()
    words = [word for word in words_of(arm) if word not in ARM_WORDS]
    named = [word for word in words if word in known]
    marks = [word for word in words if word.isdigit() or (len(word) == 1 and word.isascii())]
    return named[0] if len(named) == 1 and len(marks) == len(words) - 1 <= 1 else None


def _is_whole(arm: str) -> bool:
    return len([word for word in words_of(arm) if word not in ARM_WORDS]) == 1


def _is_among(arm: str, names: Iterable[str]) -> bool:
    return any(folded(arm) == folded(name) for name in names)


def is_never_an_arm(arm: str, options: ReadOptions) -> bool:
    """Whatever the other arms are. A plain holdout is not so: it can be the control."""
    if _is_among(arm, options.ignored_arms):
        return True
    is_reserved = folded(arm) in NO_ARMS or (_word_in(arm) == HOLDOUT and not _is_whole(arm))
    return is_reserved and not _is_among(arm, (*options.kept_arms, *options.controls))


def arm_flag(flag: str, arm: str) -> str:
    return f"{flag}={shlex.quote(arm)}" if arm.startswith("-") else f"{flag} {shlex.quote(arm)}"


def _flagged(arms: Collection[str], options: ReadOptions) -> list[str]:
    for control in options.controls:
        if given := [arm for arm in arms if arm.casefold() == control.casefold()]:
            return given
    return []


def _marked(arms: Collection[str], baselines: Iterable[tuple[str, str]]) -> list[str]:
    cells = [(arm, cell) for arm, cell in baselines if cell]
    marked = {cell for _, cell in cells if cell in arms}
    if len({cell for _, cell in cells}) > 1 or not marked:  # A column of names has one value, and one of flags two.
        marked = {arm for arm, cell in cells if cell.lower() in _YES}
    return list(marked) if len(marked) == 1 else []


def _best_named(named: list[str]) -> list[str]:
    """`control` is better than `control 2`, and no better than `baseline`."""
    whole = [arm for arm in named if _is_whole(arm)]
    return whole if whole and len({_word_in(arm) for arm in named}) == 1 else named


def sort_out(arms: Collection[str], baselines: Iterable[tuple[str, str]], options: ReadOptions) -> SortedArms:
    """`baselines` has each arm's cell in a baseline column. Raises `UnclearControl` where two signs disagree."""
    open_arms = [arm for arm in arms if not _is_among(arm, options.kept_arms)] if options.kept_arms else arms
    named = [arm for arm in open_arms if _word_in(arm) in CONTROL_WORDS]
    holdouts = [arm for arm in open_arms if _word_in(arm) == HOLDOUT]
    marked = [arm for arm in _marked(arms, baselines) if arm in open_arms]
    controls = _flagged(arms, options) or marked or _best_named(named) or holdouts
    if len(controls) != 1:
        return SortedArms(controls=controls, left_out=[])
    (control,) = controls
    seconds = [arm for arm in named if arm != control and _word_in(arm) == _word_in(control)]
    for rival in (*marked, *named):
        if rival != control and rival not in seconds and not _is_among(rival, options.controls):
            raise UnclearControl(_two_controls(control, rival, is_flagged=_is_among(control, options.controls)))
    left_out = [arm for arm in holdouts if arm != control]
    is_an_a_a_test = len(arms) == 1 + len(seconds) + len(left_out)
    return SortedArms(controls=controls, left_out=left_out if is_an_a_a_test else seconds + left_out)


def _two_controls(control: str, rival: str, is_flagged: bool) -> str:
    source = "--control" if is_flagged else "the baseline column"
    return (
        f"has {quoted(rival)}, which looks like a control, and {source} names {quoted(control)}; "
        f"if {quoted(rival)} is the control, pass {arm_flag('--control', rival)} {arm_flag('--control', control)} in "
        f"that order; if it is a variant, pass {arm_flag('--keep-arm', rival)}; "
        f"to leave it out, pass {arm_flag('--ignore-arm', rival)}"
    )


def controls_in(rows: list[TableRow], columns: Mapping[str, int], options: ReadOptions) -> set[str]:
    """The arms that look like the control of some experiment."""
    if "variant" not in columns:
        return set()
    arms = [row.cells[columns["variant"]] for row in rows]
    flags = [row.cells[columns["baseline"]] for row in rows] if "baseline" in columns else []
    distinct = set(arms)
    named = {arm for arm in distinct if _word_in(arm) and not is_never_an_arm(arm, options)}
    return {*_flagged(distinct, options), *_marked(distinct, zip(arms, flags, strict=False)), *named}
