"""Online false discovery rate control for overlapping experiments.

`Client` and `AsyncClient` talk to the service through Kafka. `Stream` is the same engine in this process.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from processor.api.answer import Answer, NoAnswer, Refused
    from processor.api.async_client import AsyncClient
    from processor.api.client import Client
    from processor.api.stream import Stream
    from processor.cluster.connection import Connection
    from processor.common.errors import FdrstreamError, Unavailable
    from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress
    from processor.inference.analysis import Comparison
    from processor.inference.sample_size import sample_size

__all__ = [
    "Answer",
    "AsyncClient",
    "Client",
    "Comparison",
    "Connection",
    "Correction",
    "Decision",
    "FdrstreamError",
    "LevelAssigned",
    "NoAnswer",
    "Notice",
    "Progress",
    "Refused",
    "Stream",
    "Unavailable",
    "sample_size",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "api.answer": ("Answer", "NoAnswer", "Refused"),
    "api.async_client": ("AsyncClient",),
    "api.client": ("Client",),
    "cluster.connection": ("Connection",),
    "engine.records": ("Correction", "Decision", "LevelAssigned", "Notice", "Progress"),
    "common.errors": ("FdrstreamError", "Unavailable"),
    "inference.analysis": ("Comparison",),
    "inference.sample_size": ("sample_size",),
    "api.stream": ("Stream",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
