"""What the parent and a worker process tell each other, as lines of JSON."""

from typing import Final

from msgspec import Struct

from processor.cluster.connection import Connection

EXIT_RESTART: Final = 1
EXIT_STOP: Final = 2


class WorkerOptions(Struct, frozen=True):
    """Goes over a pipe, so that no secret is in a command line. None of these changes a level."""

    connection: Connection
    partitions: int | None = None
    replication: int | None = None
    output_format: str = "avro"
    stall_timeout: float = 60.0
    session_timeout: float = 6.0
    accept_lost_input: bool = False
    log_format: str = "text"
    log_level: str = "info"
    predecessor: str | None = None  # The group's name for a process that the parent has seen end.


class Family(Struct, array_like=True):
    name: str
    documentation: str
    type: str
    samples: list[tuple[str, dict[str, str], float]]


class Report(Struct):
    ready: bool = False
    working: bool = False  # It has its partitions, or its recovery moves.
    problem: str | None = None  # Why it is not ready.
    stalled: bool = False  # Work has waited too long, for whatever cause.
    stuck: bool = False  # And the cause lies in the process itself.
    paused: bool = False  # A partition waits at an input that cannot be answered.
    last: bool = False  # The process ends now.
    outage: bool = False  # For a cause outside it.
    stop: str | None = None  # For this cause, which a restart would not fix.
    member: str | None = None  # The group's name for the process.
    metrics: list[Family] = []
