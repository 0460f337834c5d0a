"""A set of streams, by the patterns of their names."""

import fnmatch
import re
from collections.abc import Sequence
from typing import Final


class StreamPatterns:
    def __init__(self, globs: Sequence[str]) -> None:
        self.globs = frozenset(globs)
        self.is_whole = "*" in globs
        self._patterns = [re.compile(fnmatch.translate(glob)) for glob in globs]

    def sees(self, stream: str) -> bool:
        return self.is_whole or any(pattern.match(stream) for pattern in self._patterns)


EVERYTHING: Final = StreamPatterns(["*"])
NOTHING: Final = StreamPatterns([])
