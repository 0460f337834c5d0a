"""Names that nearly match. A slip of the hand opens a second budget, or leaves a result with no test."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Final

_WORD: Final = re.compile(r"[^\W\d_]+|\d+")
_NUMBER: Final = re.compile(r"\d+")
_SHORTEST_MISSPELT: Final = 5  # Shorter words that differ by a letter, such as eu and us, are mostly meant.
_LONGEST_COMPARED: Final = 64


def _spellings(name: str) -> Iterator[str]:
    """Without case and punctuation, and then without each letter of a long word in turn."""
    found = _WORD.findall(unicodedata.normalize("NFKC", name).casefold())
    words = [f"<{word}>" if word.isdigit() else word for word in found]
    whole = "".join(words) or name
    yield whole
    start = 0
    for word in words if len(whole) <= _LONGEST_COMPARED else ():
        if word.isalpha() and len(word) >= _SHORTEST_MISSPELT:
            yield from (whole[:place] + whole[place + 1 :] for place in range(start, start + len(word)))
        start += len(word)


def names_like(name: str, among: Iterable[str]) -> list[str]:
    """Without the name itself."""
    own = set(_spellings(name))
    numbers = _NUMBER.findall(name)
    candidates = (other for other in among if other != name and _NUMBER.findall(other) == numbers)
    return [other for other in candidates if not own.isdisjoint(_spellings(other))]


@lru_cache(maxsize=8)
def similar_names(names: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each name that is like an earlier one, with that one first."""
    first_with: dict[str, str] = {}
    pairs = []
    for name in names:
        alike = {first_with.setdefault(spelling, name) for spelling in _spellings(name)} - {name}
        if alike:
            pairs.append((min(alike), name))
    return pairs
