"""What the engine takes in."""

from typing import Any, Final

from msgspec import Struct

from processor.procedures.inputs import Design, Evidence, NonNegative, Real, RefusalCode, Whole


class Configuration(Struct, omit_defaults=True):
    procedure: str | None = None
    alpha: float | None = None
    params: dict[str, Any] = {}


class Abandonment(Struct, omit_defaults=True, gc=False):
    reason: str | None = None


class Arm(Struct, gc=False):
    count: Whole
    mean: Real
    variance: NonNegative


class Look(Struct, gc=False):
    """Summaries of all data so far."""

    control: Arm
    treatment: Arm


class Unusable(Struct):
    """Stands for an input that could not be read as an event. A refused configuration leaves a trace."""

    code: RefusalCode
    message: str
    is_configuration: bool = False


Body = Design | Evidence | Abandonment | Look | Configuration | Unusable


class Event(Struct, gc=False):
    """Only an unusable event can lack its stream. `acknowledge` asks for a notice where there would be no record."""

    stream: str | None
    experiment_id: str | None
    body: Body
    time: int | None = None
    acknowledge: bool = False


CONFIGURED: Final = "stream-configured"
STARTED: Final = "experiment-started"
FINISHED: Final = "experiment-finished"
ABANDONED: Final = "experiment-abandoned"
OBSERVED: Final = "experiment-observed"
BODIES: Final[dict[str, type[Body]]] = {
    CONFIGURED: Configuration,
    STARTED: Design,
    FINISHED: Evidence,
    ABANDONED: Abandonment,
    OBSERVED: Look,
}
