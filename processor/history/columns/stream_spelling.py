"""Notices a stream whose name is spelt in two ways. Each would get a budget, and one the default rule."""

from processor.common.text import quoted
from processor.history.columns.spelling import plain
from processor.history.read_options import Warn


class SpellingWatch:
    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._seen: set[str] = set()
        self._first_spelling: dict[str, str] = {}

    def see(self, stream: str, where: str = "") -> None:
        if stream in self._seen:
            return
        self._seen.add(stream)
        if (first := self._first_spelling.setdefault(plain(stream), stream)) != stream:
            both = f"{quoted(first)} and {quoted(stream)} are two streams, with a budget and a rule each"
            self._warn(f"{where}{both}; if they are one, spell them alike")
