"""How many users a planned experiment needs."""

from typing import Annotated, Any, Final

from msgspec import Meta, Struct, to_builtins

from processor.common.ranges import Positive
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call, converted, refuse_unknown
from processor.gateway.v1.streams import known_stream
from processor.inference.expected_users import MaxCount
from processor.inference.plan import DEFAULT_CONTROL, DEFAULT_VARIANTS, MAX_COMPARISONS
from processor.inference.sample_size import LOOKS_IF_UNSAID, sample_size, users_by_arm
from processor.inference.sizing_inputs import Direction

MOST_MARGINS_SIZED: Final = 8

_Correlation = Annotated[float, Meta(gt=-1, lt=1, description="With the metric's covariate, for CUPED.")]
_Share = Annotated[float, Meta(ge=1e-30, lt=1)]
_Few = Annotated[int, Meta(ge=1, le=MAX_COMPARISONS)]


class MarginQuestion(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A guardrail with a margin. Give `baseline_rate` or `standard_deviation`."""

    margin: Positive
    direction: Direction
    baseline_rate: _Share | None = None
    standard_deviation: Positive | None = None
    correlation: _Correlation | None = None


class SampleSizeQuestion(Struct, forbid_unknown_fields=True):
    """Give `stream` or `level`, `effect` or `margin`, and `baseline_rate` or `standard_deviation`."""

    effect: Annotated[float, Meta(ge=-1e30, le=1e30, description="Absolute: 0.01 takes a rate from 10% to 11%.")] = 0.0
    stream: Annotated[str | None, Meta(description="Its latest level is used.")] = None
    level: _Share | None = None
    baseline_rate: _Share | None = None
    standard_deviation: Positive | None = None
    power: _Share = 0.8
    variants: _Few | None = None
    goals: _Few = 1
    guardrails: Annotated[int, Meta(ge=0, le=MAX_COMPARISONS, description="Those with margins too.")] | None = None
    traffic: Annotated[dict[str, Positive] | None, Meta(description="Each arm's share. By default, equal.")] = None
    control: str = DEFAULT_CONTROL
    looks: Annotated[
        _Few | bool, Meta(description=f"How many looks, the finish included. true means {LOOKS_IF_UNSAID}.")
    ] = False
    stops_early: Annotated[bool, Meta(description="Size a test with a max_count, whose advice is followed.")] = False
    margin: Annotated[Positive | None, Meta(description="On the goal, for a do-no-harm test. It needs direction.")] = (
        None
    )
    direction: Annotated[Direction | None, Meta(description="The goal's good one.")] = None
    guardrail_margins: Annotated[list[MarginQuestion], Meta(max_length=MOST_MARGINS_SIZED)] = []
    correlation: _Correlation | None = None


class ExpectedUsers(Struct):
    """In all arms, on average, if the change does nothing, helps by `effect` or `margin`, or harms by as much."""

    if_nothing: int
    if_helps: int
    if_harms: int


class SampleSize(Struct):
    level: float
    users: Annotated[dict[str, int], Meta(description="For each arm.")]
    smallest_arm: Annotated[
        int, Meta(description="Its max_count if it stops early, or else with looks its expected_count.")
    ]
    total: int
    expected: Annotated[ExpectedUsers | None, Meta(description="Only for a test that stops early.")]


def _level(call: Call, question: SampleSizeQuestion) -> float:
    if question.stream is None and question.level is not None:
        return question.level
    if question.stream is None or question.level is not None:
        raise Problem("invalid", "give either stream or level")
    level = known_stream(call, question.stream).latest_level
    if level is None:
        raise Problem("invalid", "the stream has given no level yet; start the test and use its level")
    return level


def _size(question: SampleSizeQuestion, level: float) -> SampleSize:
    smallest = sample_size(
        level,
        effect=question.effect,
        standard_deviation=question.standard_deviation,
        baseline_rate=question.baseline_rate,
        power=question.power,
        variants=question.variants,
        goals=question.goals,
        guardrails=question.guardrails,
        traffic=question.traffic,
        control=question.control,
        looks=LOOKS_IF_UNSAID if question.looks is True else question.looks or None,
        stops_early=question.stops_early,
        margin=question.margin,
        direction=question.direction,
        guardrail_margins=to_builtins(question.guardrail_margins),
        correlation=question.correlation,
    )
    count = question.variants or 1
    variants = DEFAULT_VARIANTS if count == 1 else [f"variant {number}" for number in range(1, count + 1)]
    traffic = question.traffic or dict.fromkeys((question.control, *variants), 1.0)
    users = users_by_arm(smallest, traffic)
    expected = None
    if isinstance(smallest, MaxCount):
        in_smallest = (smallest.if_nothing, smallest.if_helps, smallest.if_harms)
        expected = ExpectedUsers(*(sum(users_by_arm(each, traffic).values()) for each in in_smallest))
    return SampleSize(
        level=level, users=users, smallest_arm=int(smallest), total=sum(users.values()), expected=expected
    )


async def find_sample_size(call: Call, fields: dict[str, Any]) -> SampleSize:
    refuse_unknown(fields, SampleSizeQuestion.__struct_fields__, what="field")
    given = {name: value for name, value in fields.items() if value is not None}
    question = converted(given, SampleSizeQuestion, strict=True)
    if "effect" not in given and question.margin is None:
        raise Problem("invalid", "effect is missing; give it, or for a do-no-harm test margin")
    if question.baseline_rate is None and question.standard_deviation is None:
        raise Problem("invalid", "give baseline_rate, or for any other metric standard_deviation")
    level = _level(call, question)
    try:
        return await call.backend.query(lambda: _size(question, level))
    except ValueError as error:
        raise Problem("invalid", str(error)) from None
    except ArithmeticError:
        raise Problem("invalid", "effect is too small or too large beside the metric's deviation") from None
