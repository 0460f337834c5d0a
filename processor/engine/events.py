"""What the engine takes in."""

from typing import Any, Final, final

from msgspec import Struct

from processor.engine.revisions import REVISION
from processor.errors import RefusalCode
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


@final
class Unusable(Struct):
    """Stands for an input that could not be read as an event. A refused configuration leaves a trace.

    A `standing` refusal was made once, for a cause that the input's bytes do not show. A copy must repeat it.
    """

    code: RefusalCode
    message: str
    is_configuration: bool = False
    standing: bool = False


Body = Design | Evidence | Abandonment | Look | Configuration | Unusable


class Event(Struct, gc=False):
    """Only an unusable event can lack its stream.

    `acknowledge` asks for a notice where there would be no record. `revision` read the event, and answers it.
    """

    stream: str | None
    experiment_id: str | None
    body: Body
    time: int | None = None
    acknowledge: bool = False
    revision: int = REVISION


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
