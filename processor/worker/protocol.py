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


class Family(Struct, array_like=True):
    name: str
    documentation: str
    type: str
    samples: list[tuple[str, dict[str, str], float]]


class Report(Struct):
    """`working` says that the process is ready or its recovery moves. `stop` is why a restart would not help."""

    ready: bool = False
    working: bool = False
    problem: str | None = None
    stop: str | None = None
    metrics: list[Family] = []
