"""The form of every account of an experiment, and the pieces of its sentences."""

from collections.abc import Callable, Iterable, Sequence
from typing import Final, NamedTuple, TypeVar

from processor.inference.analysis import Comparison
from processor.outcomes.figures import signed
from processor.outcomes.names import Names

Compared = TypeVar("Compared", bound=Comparison)

AFRESH: Final = "under a new id, with new users"  # A repeat on the old users would void the guarantee.


class Explanation(NamedTuple):
    """`harms` has each warning that the headline does not give, such as another harmful variant."""

    headline: str
    harms: Sequence[str] = ()
    details: Sequence[str] = ()
    next_step: str | None = None

    @property
    def text(self) -> str:
        return " ".join(filter(None, (self.headline, *self.harms, *self.details, self.next_step)))


def sentence(text: str) -> str:
    text = text.strip()
    return text if text.endswith((".", "!", "?", "…")) else f"{text}."


def listed(names: Iterable[str], joined_by: str = "and") -> str:
    *others, last = names
    return f"{', '.join(others)} {joined_by} {last}" if others else last


def differences(
    comparisons: Iterable[Compared], names: Names, control_mean_of: Callable[[Compared], float | None]
) -> str:
    changes = (_change_on(names.metric(each.metric), each.effect, control_mean_of(each)) for each in comparisons)
    return f"It differs from the control by {listed(changes)}."


def _change_on(metric: str, effect: float, control_mean: float | None) -> str:
    """A lift means something only over a mean above 0."""
    change = f"{signed(effect)} on {metric}"
    return (
        f"{change} (a lift of {signed(100 * effect / control_mean)}%)" if control_mean and control_mean > 0 else change
    )
