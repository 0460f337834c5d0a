"""What the planner is asked, and the same as arguments for `sample_size`. A mistake raises `WrongField`."""

import re
from itertools import zip_longest
from math import sqrt
from typing import Annotated, Any, Literal

from aiohttp import web
from msgspec import Meta, Struct, ValidationError, convert

from processor.gateway.pages.base import filled
from processor.gateway.v1.sizing import MOST_MARGINS_SIZED
from processor.inference.pairs import ArmPair
from processor.inference.plan import DEFAULT_CONTROL, MAX_COMPARISONS
from processor.inference.sizing_inputs import Direction, GuardrailMargin
from processor.outcomes.experiment_state import ExperimentState, Unpublished
from processor.procedures.rule import Rule

Way = Literal["stops-early", "fixed", "open-ended"]
MetricKind = Literal["rate", "mean"]

_Number = Annotated[float, Meta(ge=-1e15, le=1e15)]
_Few = Annotated[int, Meta(ge=1, le=MAX_COMPARISONS)]


class WrongField(ValueError):
    def __init__(self, field: str, problem: str) -> None:
        super().__init__(problem)
        self.field = field


class Question(Struct, frozen=True):
    """`baseline` is a rate in percent, or a mean. `lift` is in percent of it. `split` has the control's share first.

    A `margin` makes a do-no-harm test, and takes the place of `lift`. For a rate it is in percentage points.
    With `id`, that test's level is used, and its plan is what the other fields default to.
    """

    stream: str = ""
    id: str = ""
    metric: MetricKind = "rate"
    baseline: _Number = 10
    deviation: _Number | None = None
    lift: _Number = 5
    daily_users: Annotated[int, Meta(ge=1, le=10**12)] = 10_000
    variants: _Few = 1
    goals: _Few = 1
    guardrails: Annotated[int, Meta(ge=0, le=MAX_COMPARISONS)] = 0
    split: str = ""
    way: Way = "stops-early"
    looks: bool = False  # The earlier name for the open-ended way.
    margin: _Number | None = None
    direction: Direction = "increase"
    correlation: _Number | None = None


class GuardrailRow(Struct, frozen=True):
    """A guardrail with a margin. `usual` is a rate in percent, or a mean's standard deviation."""

    name: str = ""
    metric: MetricKind = "rate"
    usual: _Number | None = None
    margin: _Number | None = None
    direction: Direction = "decrease"


def guardrail_rows(request: web.Request) -> tuple[GuardrailRow, ...]:
    """Each of their fields comes once for each row. A row with no numbers is the form's spare one."""
    names = GuardrailRow.__struct_fields__
    columns = (request.query.getall(f"guardrail_{name}", [])[: MOST_MARGINS_SIZED + 1] for name in names)
    try:
        rows = [
            convert(filled(dict(zip(names, cells, strict=True))), GuardrailRow, strict=False)
            for cells in zip_longest(*columns)
        ]
    except ValidationError:
        raise WrongField("guardrail", "a guardrail's usual value and margin must be numbers") from None
    return tuple(row for row in rows if row.usual is not None or row.margin is not None)


def _own_units(margin: float, metric: MetricKind, field: str) -> float:
    if margin <= 0 or (metric == "rate" and margin >= 100):
        raise WrongField(field, "a margin must be above 0, and for a rate below 100 points")
    return margin / 100 if metric == "rate" else margin


def goal_arguments(question: Question) -> dict[str, Any]:
    arguments: dict[str, Any] = {"correlation": question.correlation}
    lift = question.lift / 100
    if question.margin is not None:
        lift = 0.0
        arguments |= {
            "margin": _own_units(question.margin, question.metric, field="margin"),
            "direction": question.direction,
        }
    elif not question.lift or not question.baseline:
        raise WrongField("baseline" if question.lift else "lift", "the usual value and the lift must not be 0")
    if question.metric == "mean":
        if not question.deviation or question.deviation < 0:
            raise WrongField("deviation", "a mean needs its standard deviation for one user, above 0")
        return arguments | {"effect": question.baseline * lift, "standard_deviation": question.deviation}
    rate = question.baseline / 100
    if not (0 < rate < 1 and 0 < rate * (1 + lift) < 1):
        raise WrongField(
            "lift" if 0 < rate < 1 else "baseline",
            "the rate must be between 0% and 100%, both before and after the lift",
        )
    return arguments | {"effect": rate * lift, "baseline_rate": rate}


def guardrail_margins(rows: tuple[GuardrailRow, ...]) -> list[GuardrailMargin]:
    if len(rows) > MOST_MARGINS_SIZED:
        raise WrongField("guardrail", f"the planner takes at most {MOST_MARGINS_SIZED} guardrails with margins")
    return list(map(_guardrail_margin, rows))


def _guardrail_margin(row: GuardrailRow) -> GuardrailMargin:
    name = row.name or "a guardrail"
    if row.margin is None:
        raise WrongField("guardrail", f"{name} needs its margin; fill that in below, or empty its numbers")
    given = GuardrailMargin(margin=_own_units(row.margin, row.metric, field="guardrail"), direction=row.direction)
    if row.metric == "mean":
        if not row.usual or row.usual < 0:
            raise WrongField(
                "guardrail", f"{name} needs its standard deviation for one user, above 0; fill that in below"
            )
        given["standard_deviation"] = row.usual
    elif row.usual and 0 < row.usual < 100:
        given["baseline_rate"] = row.usual / 100
    else:
        raise WrongField("guardrail", f"{name} needs its usual rate, between 0% and 100%; fill that in below")
    return given


def traffic_of(question: Question) -> dict[str, float]:
    arms = [DEFAULT_CONTROL, *map(str, range(question.variants))]
    if not question.split.strip():
        return dict.fromkeys(arms, 1.0)
    try:
        shares = [float(each.strip(" %")) for each in re.split("[/:]", question.split)]
    except ValueError:
        shares = []
    if len(shares) != len(arms) or not all(share > 0 for share in shares):
        raise WrongField(
            "split", f"the split needs {len(arms)} shares above 0, the control's first and with / between them"
        )
    return dict(zip(arms, shares, strict=True))


def _row_for(metric: str, known: Unpublished) -> GuardrailRow:
    """A metric of the plan that has a margin, with the control's numbers if a look has brought them."""
    assert known.plan
    margin = known.plan.margins[metric]
    own = (pair for pair in known.pairs.values() if pair.metric == metric and isinstance(pair, ArmPair))
    control = next((pair.control for pair in own), None)
    is_rate = metric in known.rates if control else margin < 1
    usual = (100 * control.mean if is_rate else sqrt(control.variance)) if control else None
    return GuardrailRow(
        name=metric,
        metric="rate" if is_rate else "mean",
        usual=usual and float(f"{usual:.3g}"),
        margin=100 * margin if is_rate else margin,
        direction="increase" if known.plan.direction_of(metric) == "increase" else "decrease",
    )


def planned_guardrails(state: ExperimentState | None) -> tuple[GuardrailRow, ...]:
    if state is None or (plan := state.unpublished.plan) is None:
        return ()
    return tuple(_row_for(metric, state.unpublished) for metric in plan.guardrails if metric in plan.margins)


def defaults_for(rule: type[Rule] | None, state: ExperimentState | None) -> dict[str, Any]:
    """A test that has started keeps its own plan."""
    if state is None:
        return {"way": "fixed"} if rule and "sequential" not in rule.fields else {}
    plan = state.unpublished.plan
    sequential = plan and plan.sequential
    way = "stops-early" if sequential and sequential.max_count else "open-ended"
    defaults: dict[str, Any] = {"way": way if state.unpublished.takes_looks or state.looks else "fixed"}
    if plan:
        defaults |= {"variants": len(plan.variants), "goals": len(plan.goals), "guardrails": len(plan.guardrails)}
    if plan and (goal := next(iter(plan.goals))) in plan.margins:
        row = _row_for(goal, state.unpublished)
        defaults |= {"metric": row.metric, "margin": row.margin, "direction": row.direction}
        defaults |= {"baseline" if row.metric == "rate" else "deviation": row.usual} if row.usual else {}
    if plan and plan.traffic:
        defaults["split"] = "/".join(f"{plan.traffic[arm]:.6g}" for arm in (plan.control, *plan.variants))
    return defaults
