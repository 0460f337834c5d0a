"""What a correction makes of a decision. The published record never changes, so readers put the two together."""

from collections.abc import Iterator

from msgspec import Struct, structs

from processor.engine.records import Correction, Decision, Record
from processor.procedures.rule import ABANDONED


class DatedCorrection(Struct, frozen=True):
    record: Correction
    time: int


def as_corrected(decision: Decision, correction: Correction) -> Decision:
    """One that only forgot a running test's looks came before the decision, and leaves it as it is."""
    if correction.outcome is None:
        return decision
    return structs.replace(
        decision,
        outcome=correction.outcome,
        winner=correction.winner,
        p_value=correction.p_value,
        e_value=None,
        threshold=correction.threshold,
        effect=correction.effect,
        standard_error=correction.standard_error,
        interval=correction.interval,
        comparisons=correction.comparisons,
        reason=correction.reason if correction.outcome == ABANDONED else correction.verdict_reason,
        ended_by=correction.ended_by,
    )


def verdict_in(correction: Correction) -> Decision:
    """For words, where the decision is not at hand. It lacks the rule's name and target."""
    shared = {name: getattr(correction, name) for name in Decision.__struct_fields__ if hasattr(correction, name)}
    blank = Decision(**shared, seq=correction.after_seq, procedure="", alpha=0.0, held=False)
    return as_corrected(blank, correction)


class StandingDecisions:
    """The decisions among an engine's records, in their order, as the corrections so far leave them."""

    def __init__(self) -> None:
        self._decisions: list[Decision] = []
        self._places: dict[tuple[str, str], int] = {}  # Filled only once a correction needs it.
        self.corrections: list[Correction] = []

    def take(self, record: Record) -> None:
        if isinstance(record, Decision):
            self._decisions.append(record)
        elif isinstance(record, Correction):
            self.corrections.append(record)
            known = len(self._places)
            for place, each in enumerate(self._decisions[known:], known):
                self._places[each.stream, each.experiment_id] = place
            if (found := self._places.get((record.stream, record.experiment_id))) is not None:
                self._decisions[found] = as_corrected(self._decisions[found], record)

    def __iter__(self) -> Iterator[Decision]:
        return iter(self._decisions)
