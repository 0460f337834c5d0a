"""Decisions that were made by a formula which a later revision replaced. They stand, and deserve a second look."""

from typing import Final

from processor.common.revisions import REVISION, REVISIONS
from processor.engine.records import Decision
from processor.procedures.rule import DISCOVERY, NO_DISCOVERY

_UNPOOLED: Final = "revision 1's test for looks, which finds too much where a small arm has few events"
_UNCAPPED: Final = "a level of revision 1 above its rule's cap, which results with no effect can reach"
_POINTWISE: Final = "revision 1's estimate under sast, which can miss a very strong result"
_UNGUARDED: Final = "revision 2's rule for looks, under which a goal could win before a guardrail showed its harm"


def superseded_formula(decision: Decision, started_under: int, takes_looks: bool, cap: float) -> str | None:
    """`started_under` is the revision of its level, and `cap` the most that its rule now gives."""
    if decision.outcome not in (DISCOVERY, NO_DISCOVERY):
        return None
    at_start = REVISIONS.get(started_under, REVISIONS[REVISION])
    at_end = REVISIONS.get(decision.revision, REVISIONS[REVISION])
    if takes_looks and not at_start.corrects_looks:
        return _UNPOOLED
    if not at_start.caps_levels and (decision.level or 0.0) > cap:
        return _UNCAPPED
    if decision.procedure == "sast" and not at_end.keeps_evidence_monotone:
        return _POINTWISE
    if takes_looks and decision.winner is not None and not at_start.guards_early_wins:
        return _UNGUARDED
    return None
