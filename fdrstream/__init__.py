"""Online false discovery rate control for overlapping experiments.

`Client` and `AsyncClient` talk to the service through Kafka. `Stream` is the same engine in this process.
The code lives in the package `processor`, which gives the same names.
"""

from typing import TYPE_CHECKING

import processor

if TYPE_CHECKING:
    from processor import *  # noqa: F403
else:
    __all__ = processor.__all__

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(processor, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
