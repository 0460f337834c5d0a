"""How many users and days a lift needs, at a stream's level and at 5%."""

from functools import lru_cache
from math import ceil
from typing import Annotated, Any, Final, Literal, NamedTuple

from msgspec import Meta, Struct

from processor.gateway.model.experiments import find
from processor.gateway.pages.listing import stream_names
from processor.gateway.pages.visit import Page, query_of
from processor.gateway.v1.calls import Call
from processor.gateway.v1.streams import known_stream
from processor.inference.sample_size import sample_size
from processor.procedures.catalogue import CATALOGUE
from processor.study.usual import POWER, USUAL_LEVEL

LOOKS: Final = 10

_Number = Annotated[float, Meta(ge=-1e15, le=1e15)]


class Question(Struct, frozen=True):
    """`baseline` is a rate in percent, or a mean. `lift` is in percent of it. With `id`, that test's level is used."""

    stream: str = ""
    id: str = ""
    metric: Literal["rate", "mean"] = "rate"
    baseline: _Number = 10
    deviation: _Number | None = None
    lift: _Number = 5
    daily_users: Annotated[int, Meta(ge=1, le=10**12)] = 10_000
    variants: Annotated[int, Meta(ge=1, le=20)] = 1
    guardrails: Annotated[int, Meta(ge=0, le=20)] = 0
    looks: bool = False


class Need(NamedTuple):
    in_each_arm: int
    users: int
    days: int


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


@lru_cache(maxsize=256)
def need_at(level: float, question: Question) -> Need:
    in_each_arm = sample_size(
        level,
        **_metric(question),
        power=POWER,
        variants=question.variants,
        guardrails=question.guardrails,
        looks=LOOKS if question.looks else None,
    )
    users = in_each_arm * (question.variants + 1)
    return Need(in_each_arm=in_each_arm, users=users, days=ceil(users / question.daily_users))


def _level(call: Call, question: Question) -> float:
    stream = known_stream(call, question.stream)
    rule = CATALOGUE.get(stream.procedure or "")
    if rule and not rule.takes_plans():
        raise ValueError(f"this stream's rule, {rule.name}, does not decide on a p-value")
    level = stream.latest_level
    if question.id:
        with call.backend.model.database.reading() as sql:
            standing = find(sql, stream.name, question.id)
        level = standing.level.level if standing and standing.level else None
    if not level:
        raise ValueError("there is no level to plan with; start the test, and come back from its page")
    return level


def planner_page(call: Call) -> Page:
    question = query_of(call.request, Question)
    names = stream_names(call)
    values: dict[str, Any] = {"question": question, "stream_names": names, "power": POWER, "looks": LOOKS}
    if not question.stream:
        return Page("planner", values)
    try:
        level = _level(call, question)
        # A two-sided 5% for each variant, with no correction for their number.
        usual = need_at(USUAL_LEVEL / 2 * question.variants, question)
        rule = CATALOGUE.get(known_stream(call, question.stream).procedure or "")
        values["is_floor"] = bool(rule and rule.has_floors)
        return Page("planner", values | {"level": level, "ours": need_at(level, question), "usual": usual})
    except ValueError as error:
        return Page("planner", values | {"problem": str(error)})
    except ArithmeticError:
        return Page("planner", values | {"problem": "the lift is too small or too large beside the deviation"})
