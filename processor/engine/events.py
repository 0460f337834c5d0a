"""What the engine takes in."""

from typing import Any, Final, NamedTuple, final

from msgspec import Struct

from processor.common.errors import RefusalCode
from processor.common.ranges import Count, NonNegative, Probability, Real
from processor.common.revisions import REVISION
from processor.inference.difference import Arm
from processor.inference.results import Results
from processor.procedures.inputs import Design, Evidence


class Configuration(Struct, omit_defaults=True):
    procedure: str | None = None
    alpha: float | None = None
    params: dict[str, Any] = {}


@final
class Abandonment(Struct, omit_defaults=True, gc=False):
    reason: str | None = None


class Look(Struct, omit_defaults=True, gc=False):
    """Summaries of all data so far: two arms, or a planned experiment's `results`."""

    control: Arm | None = None
    treatment: Arm | None = None
    results: Results | None = None


class CorrectionRequest(Struct, omit_defaults=True, gc=False):
    """With no result it withdraws one, or forgets a running test's looks. The result is a finish's, or a look's."""

    reason: str
    number: Count = 1
    p_value: Probability | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None
    results: Results | None = None
    control: Arm | None = None
    treatment: Arm | None = None
    forbid_win: bool = False

    def result(self) -> Evidence | Look | None:
        if self.control or self.treatment:
            return Look(control=self.control, treatment=self.treatment)
        given = Evidence(
            p_value=self.p_value, effect=self.effect, standard_error=self.standard_error, results=self.results
        )
        return None if given == Evidence() else given


class Stall(Struct, omit_defaults=True, gc=False):
    """A connector's word on why it cannot start or decide an experiment. With no cause, it can again."""

    cause: str | None = None
    remedy: str | None = None


@final
class Unusable(Struct):
    """Stands for an input that could not be read as an event. A refused configuration leaves a trace.

    With `is_carried`, the input's bytes do not show the cause, so a copy must carry the refusal along.
    """

    code: RefusalCode
    message: str
    is_configuration: bool = False
    is_carried: bool = False


Body = Design | Evidence | Abandonment | Look | CorrectionRequest | Stall | Configuration | Unusable


class Event(Struct, gc=False):
    """Only an unusable event can lack its stream.

    `acknowledge` asks for a notice where there would be no record. `revision` read the event, and answers it.
    `actor` says who sent it, and plays no part in any answer.
    """

    stream: str | None
    experiment_id: str | None
    body: Body
    time: int | None = None
    acknowledge: bool = False
    revision: int = REVISION
    actor: str | None = None


class EventType(NamedTuple):
    body: type[Body]
    since: int  # The first revision that knew it. To an earlier one it is malformed.


CONFIGURED: Final = "stream-configured"
STARTED: Final = "experiment-started"
FINISHED: Final = "experiment-finished"
ABANDONED: Final = "experiment-abandoned"
OBSERVED: Final = "experiment-observed"
CORRECTED: Final = "experiment-corrected"
STALLED: Final = "experiment-stalled"
EVENT_TYPES: Final = {
    CONFIGURED: EventType(Configuration, since=1),
    STARTED: EventType(Design, since=1),
    FINISHED: EventType(Evidence, since=1),
    ABANDONED: EventType(Abandonment, since=1),
    OBSERVED: EventType(Look, since=1),
    CORRECTED: EventType(CorrectionRequest, since=3),
    STALLED: EventType(Stall, since=3),
}
