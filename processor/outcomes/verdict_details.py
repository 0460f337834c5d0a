"""What an ended experiment found about each of its variants, as the parts of sentences."""

from collections.abc import Iterable

from processor.inference.analysis import Comparison, harms_by_variant
from processor.inference.margins import margins_not_shown
from processor.outcomes.causes import decision_cause
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.explanation import differences, listed
from processor.outcomes.margin_wording import margins_named, worse_on
from processor.outcomes.names import Names
from processor.outcomes.readings import Kind, Reading, is_clear_harm, readings_of


class VerdictDetails:
    """`denied` is the strongest of the variants that were held back."""

    def __init__(self, state: ExperimentState, kind: Kind, names: Names, is_past: bool) -> None:
        self._state = state
        self._names = names
        self._is_past = is_past
        self._gives_advice = not is_past and kind in ("win", "safe", "held-back", "not-shown-safe", "worse")
        self._do_no_harm = bool(state.latest and state.latest.do_no_harm)
        # What a look shows is in running_wording.py.
        self._readings = [] if kind in ("running", "abandoned") else readings_of(state)
        self.harms = harms_by_variant(comparison for comparison, _ in self._readings)
        self.harmless = list({each.variant: None for each, _ in self._readings if each.variant not in self.harms})
        self.denied = decision_cause(state.decision).held_back if state.decision else None
        self.is_or_was = "was" if is_past else "is"
        self.won = "been safe to ship" if self._do_no_harm else "won"

    def variants_that_read(self, wanted: Reading) -> list[str]:
        return list(dict.fromkeys(each.variant for each, reading in self._readings if reading == wanted))

    def runners_up(self, winner: str) -> list[str]:
        if not self._do_no_harm:
            return [each for each in self.variants_that_read("also better") if each != winner]
        return [each for each in self.harmless if each != winner and not self.doubts(each)]

    def doubts(self, variant: str) -> list[Comparison]:
        return margins_not_shown(self._state.comparisons, variant)

    def has_clear_harm(self, variant: str) -> bool:
        return any(map(is_clear_harm, self.harms[variant]))

    def control_mean(self, comparison: Comparison) -> float | None:
        """Only where it is known, and a lift over it means something."""
        arms = self._state.unpublished.arms_of(comparison)
        return arms.control.mean if arms and arms.control.mean > 0 else None

    @property
    def hope(self) -> str:
        """What a variant had to show."""
        if self._do_no_harm:
            return "is safe"
        return "both helps and is safe" if any(each.margin for each in self._state.comparisons) else "helps"

    def named(self, variants: Iterable[str], joined_by: str = "and") -> str:
        return listed(map(self._names.variant, variants), joined_by)

    def differences(self, comparisons: Iterable[Comparison]) -> str:
        return differences(comparisons, self._names, control_mean_of=self.control_mean)

    def is_worse(self, variant: str) -> str:
        by_degree: dict[str, list[Comparison]] = {}
        for each in self.harms[variant]:
            degree = f"{self.is_or_was} clearly" if is_clear_harm(each) else "looked" if self._is_past else "looks"
            by_degree.setdefault(degree, []).append(each)
        return ", and ".join(f"{degree} {worse_on(own, self._names)}" for degree, own in by_degree.items())

    def left_a_doubt(self, variant: str, has_helped: bool) -> str:
        helped = "helped, but " if has_helped else ""
        return f"{helped}did not show that it stays within {margins_named(self.doubts(variant), self._names)}"

    def warnings(self, but_for: str | None = None) -> list[str]:
        """A sentence on each variant that is worse, and on each that helped and is not known to be safe."""
        found = {variant: self._harm_in_full(variant) for variant in self.harms}
        for variant in self.variants_that_read("better"):
            found.setdefault(variant, self.left_a_doubt(variant, has_helped=True))
        found.pop(but_for or "", None)
        form = "Do not ship {name}: it {finding}." if self._gives_advice else "The variant {name} {finding}."
        return [form.format(name=self._names.variant(variant), finding=finding) for variant, finding in found.items()]

    def _harm_in_full(self, variant: str) -> str:
        if variant not in self.variants_that_read("held back"):
            return self.is_worse(variant)
        otherwise = f"would have {self.won}" if variant == self.denied else "did well enough to win"
        return f"{otherwise}, but it {self.is_worse(variant)}"
