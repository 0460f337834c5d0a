"""How an experiment stands, as the API and `show` give it."""

from typing import Annotated, Any, Final

from msgspec import Meta, Struct, structs

from processor.engine.records import Interval
from processor.gateway.v1.record_views import PLACE_IN_THE_LOG
from processor.inference.analysis import Comparison
from processor.outcomes.corrected import DatedCorrection
from processor.outcomes.experiment_state import PENDING, ExperimentState, Status
from processor.outcomes.wording import explain


class PastCorrection(Struct):
    """One correction of an experiment. Its outcomes are null if it came while the test ran."""

    number: int
    reason: str
    actor: str | None
    time: int
    previous_outcome: str | None
    previous_winner: str | None
    outcome: str | None
    winner: str | None
    p_value: float | None
    wealth: float | None
    debt: float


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
    comparisons: Annotated[list[Comparison] | None, Meta(description="The decision's, or else the latest look's.")] = (
        None
    )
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
    ended_by: str | None = None
    advice: Annotated[
        str | None,
        Meta(description="continue, stop-futile or stop-harm while it runs. review, after an early win."),
    ] = None
    progress: float | None = None
    variants: dict[str, str] | None = None
    looks: Annotated[int, Meta(description="How many looks of a planned test were taken, and not forgotten.")] = 0
    looked_at: Annotated[int | None, Meta(description="The time of the latest.")] = None
    do_no_harm: Annotated[bool, Meta(description="If true, a winner is safe to ship, and was not shown to help.")] = (
        False
    )
    corrections: Annotated[
        list[PastCorrection], Meta(description="The first one first. All else follows the last.")
    ] = []
    started_by: Annotated[str | None, Meta(description="The start's actor.")] = None
    finished_by: Annotated[str | None, Meta(description="The actor of the event that ended it.")] = None


_FROM_A_LEVEL: Final = (
    *("level", "floor", "backfill", "labels", "procedure", "alpha", "index", "sample_size", "retest_of"),
    *("do_no_harm", "seq", "wealth", "revision", *PLACE_IN_THE_LOG),
)


def _in_brief(correction: DatedCorrection) -> PastCorrection:
    fields = {name: getattr(correction.record, name) for name in PastCorrection.__struct_fields__}
    return structs.replace(PastCorrection(**fields), time=correction.time)


def describe(state: ExperimentState, with_offsets: bool, explained: bool = True) -> Experiment:
    fields: dict[str, Any] = {"stream": state.stream, "experiment_id": state.experiment_id, "outcome": PENDING}
    if state.level:
        fields |= {name: getattr(state.level, name) for name in _FROM_A_LEVEL}
    if state.looks:
        look = state.looks.latest
        fields |= {"progress": look.progress, "variants": look.variants}
        fields |= {"comparisons": look.comparisons, "looked_at": state.looks.latest_at}
        fields["looks"] = look.look - state.looks_forgotten
    fields |= {"started_by": state.started_by, "finished_by": state.finished_by}
    if state.corrections:
        fields["corrections"] = list(map(_in_brief, state.corrections))
    if state.decision:
        fields |= structs.asdict(state.decision)
    if not with_offsets:
        fields |= dict.fromkeys(PLACE_IN_THE_LOG)
    explanation = explain(state).text if explained else ""
    return Experiment(
        **fields, advice=state.advice, status=state.status, started_at=state.started_at, explanation=explanation
    )
