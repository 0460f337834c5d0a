"""How many users and days a lift needs, at a stream's level and at 5%."""

import re
from functools import lru_cache
from math import ceil
from typing import Annotated, Any, Final, Literal, NamedTuple

from msgspec import Meta, Struct, structs

from processor.gateway.model.states import find
from processor.gateway.pages.base import Page, query_of
from processor.gateway.pages.listing import stream_names
from processor.gateway.v1.calls import Call
from processor.gateway.v1.streams import known_stream
from processor.inference.expected_users import MaxCount
from processor.inference.plan import DEFAULT_CONTROL, MAX_COMPARISONS
from processor.inference.sample_size import LOOKS_IF_UNSAID, sample_size, users_by_arm
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.usual_test import POWER, USUAL_LEVEL
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import Rule

Way = Literal["stops-early", "fixed", "open-ended"]
_WAYS: Final[dict[Way, str]] = {
    "stops-early": "stops early",
    "fixed": "has a fixed size",
    "open-ended": "is open-ended",
}

_Number = Annotated[float, Meta(ge=-1e15, le=1e15)]
_Few = Annotated[int, Meta(ge=1, le=MAX_COMPARISONS)]


class Question(Struct, frozen=True):
    """`baseline` is a rate in percent, or a mean. `lift` is in percent of it. `split` has the control's share first.

    With `id`, that test's level is used, and its plan is what the other fields default to.
    """

    stream: str = ""
    id: str = ""
    metric: Literal["rate", "mean"] = "rate"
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


class Need(NamedTuple):
    in_smallest_arm: int
    users: int
    days: int


class Needs(NamedTuple):
    """`expected` is by what the change does, for a test that stops early."""

    at_most: Need
    expected: dict[str, Need]


def _metric(question: Question) -> dict[str, Any]:
    if not question.lift or not question.baseline:
        raise ValueError("the usual value and the lift must not be 0")
    lift = question.lift / 100
    if question.metric == "mean":
        if not question.deviation or question.deviation < 0:
            raise ValueError("a mean needs its standard deviation for one user, above 0")
        return {"effect": question.baseline * lift, "standard_deviation": question.deviation}
    rate = question.baseline / 100
    if not (0 < rate < 1 and 0 < rate * (1 + lift) < 1):
        raise ValueError("the rate must be between 0% and 100%, both before and after the lift")
    return {"effect": rate * lift, "baseline_rate": rate}


def _traffic(question: Question) -> dict[str, float]:
    arms = [DEFAULT_CONTROL, *map(str, range(question.variants))]
    if not question.split.strip():
        return dict.fromkeys(arms, 1.0)
    try:
        shares = [float(each.strip(" %")) for each in re.split("[/:]", question.split)]
    except ValueError:
        shares = []
    if len(shares) != len(arms) or not all(share > 0 for share in shares):
        raise ValueError(f"the split needs {len(arms)} shares above 0, the control's first and with / between them")
    return dict(zip(arms, shares, strict=True))


@lru_cache(maxsize=256)
def needs_at(level: float, question: Question, is_level_shared: bool = True) -> Needs:
    """The usual test does not share its level: it judges each comparison as if there were no other."""
    traffic = _traffic(question)
    control_share, *variant_shares = traffic.values()
    alone = {DEFAULT_CONTROL: control_share, "smallest": min(variant_shares)}

    def need(in_smallest_arm: int) -> Need:
        users = sum(users_by_arm(in_smallest_arm, traffic).values())
        return Need(in_smallest_arm=int(in_smallest_arm), users=users, days=ceil(users / question.daily_users))

    size = sample_size(
        level,
        **_metric(question),
        power=POWER,
        goals=question.goals if is_level_shared else 1,
        guardrails=question.guardrails + (0 if is_level_shared else question.goals - 1),
        traffic=traffic if is_level_shared else alone,
        looks=None if question.way == "fixed" else LOOKS_IF_UNSAID,
        stops_early=question.way == "stops-early",
    )
    if not isinstance(size, MaxCount):
        return Needs(at_most=need(size), expected={})
    expected = {"does nothing": size.if_nothing, "has this lift": size.if_helps, "harms by as much": size.if_harms}
    return Needs(at_most=need(size), expected={name: need(users) for name, users in expected.items()})


def _defaults(rule: type[Rule] | None, state: ExperimentState | None) -> dict[str, Any]:
    """A test that has started keeps its own plan."""
    if state is None:
        return {"way": "fixed"} if rule and "sequential" not in rule.fields else {}
    plan = state.unpublished.plan
    sequential = plan and plan.sequential
    way = "stops-early" if sequential and sequential.max_count else "open-ended"
    defaults: dict[str, Any] = {"way": way if state.unpublished.takes_looks or state.looks else "fixed"}
    if plan:
        defaults |= {"variants": len(plan.variants), "goals": len(plan.goals), "guardrails": len(plan.guardrails)}
    if plan and plan.traffic:
        defaults["split"] = "/".join(f"{plan.traffic[arm]:.6g}" for arm in (plan.control, *plan.variants))
    return defaults


def _answer(level: float | None, question: Question, rule: type[Rule] | None) -> dict[str, Any]:
    if rule and not rule.takes_plans():
        raise ValueError(f"this stream's rule, {rule.name}, does not decide on a p-value")
    if rule and "sequential" not in rule.fields and question.way != "fixed":
        raise ValueError(f"this stream's rule, {rule.name}, takes no looks, so its tests have a fixed size")
    if not level:
        raise ValueError("there is no level to plan with; start the test, and come back from its page")
    fixed = structs.replace(question, way="fixed")
    return {
        "level": level,
        "ours": needs_at(level, question),
        "fixed": needs_at(level, fixed).at_most,
        "usual": needs_at(USUAL_LEVEL / 2, fixed, is_level_shared=False).at_most,
        "is_floor": bool(rule and rule.has_floors),
    }


def planner_page(call: Call) -> Page:
    question = query_of(call.request, Question)
    if question.looks:
        question = structs.replace(question, way="open-ended")
    values = {"stream_names": stream_names(call), "power": POWER, "looks": LOOKS_IF_UNSAID, "ways": _WAYS}
    if not question.stream:
        return Page("planner", values | {"question": question})
    stream = known_stream(call, question.stream)
    rule = CATALOGUE.get(stream.procedure or "")
    level = stream.latest_level
    state = None
    if question.id:
        with call.backend.model.database.reading() as sql:
            state = find(sql, stream.name, question.id)
        level = state.level.level if state and state.level else None
    given = {*call.request.query, *(["way"] if question.looks else [])}
    unsaid = {name: value for name, value in _defaults(rule, state).items() if name not in given}
    question = structs.replace(question, **unsaid)
    values |= {"question": question, "plan": state and state.unpublished.plan}
    try:
        return Page("planner", values | _answer(level, question, rule))
    except ValueError as error:
        return Page("planner", values | {"problem": str(error)})
    except ArithmeticError:
        return Page("planner", values | {"problem": "the lift is too small or too large beside the deviation"})
