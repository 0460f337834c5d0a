"""How an experiment stands, as the API and `show` give it."""

from typing import Annotated, Any, Final, Literal

from msgspec import Meta, Struct, structs

from processor.api.answer import PENDING
from processor.api.standing import Standing
from processor.engine.records import Interval
from processor.gateway.explanation import explain
from processor.inference.analysis import Comparison

Status = Literal["held", "running", "waiting", "decided"]


class Experiment(Struct):
    """`outcome` is `pending` until it is decided. Ship `winner` if there is one, unless `backfill` is true."""

    stream: str
    experiment_id: str
    outcome: Annotated[
        str, Meta(description="pending, discovery, no-discovery, abandoned or abstained. More may come.")
    ]
    status: Annotated[
        Status, Meta(description="held: a result came before the start. waiting: the verdict waits for other tests.")
    ]
    explanation: Annotated[str, Meta(description="The same in plain words.")]
    winner: str | None = None
    level: float | None = None
    floor: Annotated[float | None, Meta(description="The level from the start, if the finish adds to it.")] = None
    p_value: float | None = None
    threshold: float | None = None
    effect: float | None = None
    standard_error: float | None = None
    interval: Interval | None = None
    comparisons: list[Comparison] | None = None
    e_value: float | None = None
    reason: str | None = None
    backfill: bool = False
    labels: dict[str, str] = {}
    started_at: Annotated[int | None, Meta(description="The start's time, or when its level was published.")] = None
    time: Annotated[int | None, Meta(description="The end's time. Times are milliseconds since 1970.")] = None
    procedure: str | None = None
    alpha: float | None = None
    index: int | None = None
    sample_size: int | None = None
    retest_of: str | None = None
    held: bool = False
    seq: int | None = None
    discoveries: int | None = None
    wealth: float | None = None
    false_discovery_bound: int | None = None
    revision: int | None = None
    partition: int | None = None
    offset: int | None = None


# A partition is shared, so its offsets tell how busy other streams are.
PLACE_IN_THE_LOG: Final = ("partition", "offset")
_FROM_A_LEVEL: Final = (
    *("level", "floor", "backfill", "labels", "procedure", "alpha", "index", "sample_size", "retest_of"),
    *("seq", "wealth", "revision", *PLACE_IN_THE_LOG),
)


def _status(standing: Standing) -> Status:
    if standing.decision:
        return "decided"
    if standing.level is None:
        return "held"
    return "waiting" if standing.waits else "running"


def describe(standing: Standing, with_offsets: bool) -> Experiment:
    fields: dict[str, Any] = {"stream": standing.stream, "experiment_id": standing.experiment_id, "outcome": PENDING}
    if standing.level:
        fields |= {name: getattr(standing.level, name) for name in _FROM_A_LEVEL}
    if standing.decision:
        fields |= structs.asdict(standing.decision)
    if not with_offsets:
        fields |= dict.fromkeys(PLACE_IN_THE_LOG)
    explanation = explain(standing)
    return Experiment(**fields, status=_status(standing), started_at=standing.started_at, explanation=explanation)
