"""The users that a test with a `max_count` did not need."""

from typing import NamedTuple

from processor.impact.measurements import measure_goals
from processor.inference.advice import STOP_FUTILE, STOP_HARM
from processor.inference.sample_size import users_by_arm
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.rule import ABANDONED


class UsersSaved(NamedTuple):
    """Over all arms. `allowed` is what they would have had at `max_count`."""

    saved: int = 0
    allowed: int = 0


def users_saved(state: ExperimentState) -> UsersSaved:
    """A test that was abandoned saved nothing, unless that followed the advice to stop."""
    plan = state.unpublished.plan
    decision = state.decision
    if not (decision and plan and plan.sequential and plan.sequential.max_count) or decision.retest_of:
        return UsersSaved()
    if decision.outcome == ABANDONED and not (state.looks and state.looks.latest.advice in (STOP_FUTILE, STOP_HARM)):
        return UsersSaved()
    used: dict[str, int] = {}
    for each in measure_goals(state):
        for arm, count in ((plan.control, each.control_count), (each.comparison.variant, each.variant_count)):
            used[arm] = max(used.get(arm, 0), count or 0)
    traffic = plan.traffic or dict.fromkeys((plan.control, *plan.variants), 1.0)
    allowed = users_by_arm(plan.sequential.max_count, traffic)
    return UsersSaved(
        saved=sum(max(0, allowed[arm] - count) for arm, count in used.items()),
        allowed=sum(allowed[arm] for arm in used),
    )
