"""What a look says of each variant, and what the test's owner should do about it. Advice binds nobody."""

from collections.abc import Collection
from typing import Final, Literal

from processor.inference.analysis import Comparison

WINS: Final = "wins"
HARMFUL: Final = "harmful"
FUTILE: Final = "futile"
RUNNING: Final = "running"
UNCONFIRMED: Final = "unconfirmed"
COMPLETE: Final = "complete"

CONTINUE: Final = "continue"
STOP_FUTILE: Final = "stop-futile"
STOP_HARM: Final = "stop-harm"
REVIEW: Final = "review"  # For a test that has won.
Advice = Literal["continue", "stop-futile", "stop-harm", "review"]


class LookComparison(Comparison, kw_only=True, gc=False):
    """One variant against the control at a look, on one metric. schemas/progress.avsc describes the fields."""

    is_goal: bool
    z: float
    progress: float
    blocks_win: bool
    control_count: int | None
    control_mean: float | None
    variant_count: int | None
    variant_mean: float | None


def advice_for(states: Collection[str]) -> Advice:
    """If all the variants that still get rows are complete, more users can change nothing."""
    still_open = set(states) - {COMPLETE}
    if still_open == {HARMFUL}:
        return STOP_HARM
    return STOP_FUTILE if still_open <= {HARMFUL, FUTILE} else CONTINUE
