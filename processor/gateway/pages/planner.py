"""How many users and days a lift or a margin needs, at a stream's level and at 5%."""

from functools import lru_cache
from math import ceil
from typing import Any, Final, NamedTuple

from msgspec import structs

from processor.gateway.model.states import find
from processor.gateway.pages.base import Page, read_form
from processor.gateway.pages.filter_form import stream_names, why_no_stream
from processor.gateway.pages.planner_form import (
    GuardrailRow,
    Question,
    Way,
    WrongField,
    defaults_for,
    goal_arguments,
    guardrail_margins,
    guardrail_rows,
    planned_guardrails,
    traffic_of,
)
from processor.gateway.v1.calls import Call
from processor.gateway.v1.streams import known_stream
from processor.inference.expected_users import MaxCount
from processor.inference.plan import DEFAULT_CONTROL
from processor.inference.sample_size import LOOKS_IF_UNSAID, sample_size, users_by_arm
from processor.outcomes.explanation import sentence
from processor.outcomes.usual_test import POWER, USUAL_LEVEL
from processor.procedures.catalogue import CATALOGUE
from processor.procedures.rule import Rule

_MARGIN_IF_UNSAID: Final = 0.5
_WAYS: Final[dict[Way, str]] = {
    "stops-early": "stops early",
    "fixed": "has a fixed size",
    "open-ended": "is open-ended",
}


class Need(NamedTuple):
    in_smallest_arm: int
    users: int
    days: int


class Needs(NamedTuple):
    """`expected` is by what the change does, for a test that stops early."""

    at_most: Need
    expected: dict[str, Need]


@lru_cache(maxsize=256)
def needs_at(level: float, question: Question, rows: tuple[GuardrailRow, ...], is_level_shared: bool = True) -> Needs:
    """The usual test does not share its level: it judges each comparison as if there were no other."""
    traffic = traffic_of(question)
    control_share, *variant_shares = traffic.values()
    alone = {DEFAULT_CONTROL: control_share, "smallest": min(variant_shares)}

    def need(in_smallest_arm: int) -> Need:
        users = sum(users_by_arm(in_smallest_arm, traffic).values())
        return Need(in_smallest_arm=int(in_smallest_arm), users=users, days=ceil(users / question.daily_users))

    size = sample_size(
        level,
        **goal_arguments(question),
        power=POWER,
        goals=question.goals if is_level_shared else 1,
        guardrail_margins=guardrail_margins(rows),
        guardrails=max(question.guardrails, len(rows)) + (0 if is_level_shared else question.goals - 1),
        traffic=traffic if is_level_shared else alone,
        looks=None if question.way == "fixed" else LOOKS_IF_UNSAID,
        stops_early=question.way == "stops-early",
    )
    if not isinstance(size, MaxCount):
        return Needs(at_most=need(size), expected={})
    expected = {"does nothing": size.if_nothing, "has this lift": size.if_helps, "harms by as much": size.if_harms}
    if question.margin is not None:
        expected = {"does nothing": size.if_nothing, "harms by the margin": size.if_harms}
    return Needs(at_most=need(size), expected={name: need(users) for name, users in expected.items()})


def _answer(
    level: float | None, question: Question, rows: tuple[GuardrailRow, ...], rule: type[Rule] | None
) -> dict[str, Any]:
    if rule and not rule.takes_plans():
        raise ValueError(f"this stream's rule, {rule.name}, does not decide on a p-value")
    if rule and "sequential" not in rule.fields and question.way != "fixed":
        raise WrongField("way", f"this stream's rule, {rule.name}, takes no looks, so its tests have a fixed size")
    if not level:
        raise ValueError("there is no level to plan with; start the test, and come back from its page")
    fixed = structs.replace(question, way="fixed")
    return {
        "level": level,
        "ours": needs_at(level, question, rows),
        "fixed": needs_at(level, fixed, rows).at_most,
        "usual": needs_at(USUAL_LEVEL / 2, fixed, rows, is_level_shared=False).at_most,
        "is_floor": bool(rule and rule.has_floors),
    }


def _beside_its_field(error: WrongField) -> dict[str, str]:
    problem = str(error)
    return {error.field: sentence(problem if error.field == "guardrail" else problem[0].upper() + problem[1:])}


def planner_page(call: Call) -> Page:
    question, errors = read_form(call.request, Question)
    if question.looks:
        question = structs.replace(question, way="open-ended")
    try:
        rows = guardrail_rows(call.request)
    except WrongField as error:
        rows = ()
        errors |= _beside_its_field(error)
    if question.stream and (missing := why_no_stream(call, question.stream)):
        errors["stream"] = missing
    values = {
        "errors": errors,
        "spare_row": GuardrailRow(),
        "stream_names": stream_names(call),
        "power": POWER,
        "looks": LOOKS_IF_UNSAID,
        "ways": _WAYS,
    }
    if errors or not question.stream:
        return Page("planner", values | {"question": question, "rows": rows})
    stream = known_stream(call, question.stream)
    rule = CATALOGUE.get(stream.procedure or "")
    level = stream.latest_level
    state = None
    if question.id:
        with call.backend.model.database.reading() as sql:
            state = find(sql, stream.name, question.id)
        level = state.level.level if state and state.level else None
    given = {*call.request.query, *(["way"] if question.looks else [])}
    defaults = ({"margin": _MARGIN_IF_UNSAID} if stream.do_no_harm else {}) | defaults_for(rule, state)
    unsaid = {name: value for name, value in defaults.items() if name not in given}
    rows = rows if "guardrail_margin" in given else planned_guardrails(state)
    question = structs.replace(question, **unsaid)
    values |= {"question": question, "rows": rows, "plan": state and state.unpublished.plan}
    values["is_other_kind"] = stream.do_no_harm != (question.margin is not None)
    try:
        return Page("planner", values | _answer(level, question, rows, rule))
    except WrongField as error:
        return Page("planner", values | {"problem": str(error), "errors": _beside_its_field(error)})
    except ValueError as error:
        return Page("planner", values | {"problem": str(error)})
    except ArithmeticError:
        return Page(
            "planner", values | {"problem": "the lift or a margin is too small or too large beside the deviation"}
        )
