"""Headers and names, without what tells two spellings of one apart."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

Words = tuple[str, ...]


def plain(header: str) -> str:
    """A header without its case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def folded(name: str) -> str:
    """A name without its case and spacing. Signs stay, since "A+" and "A-" are two names."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def two_spellings(names: Iterable[str]) -> tuple[str, str] | None:
    first_of: dict[str, str] = {}
    for name in names:
        if (first := first_of.setdefault(folded(name), name)) != name:
            return first, name
    return None


@lru_cache(maxsize=4096)
def words_of(header: str) -> Words:
    """`Control users`, `control_users` and `controlUsers` all give the same two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", unicodedata.normalize("NFKC", header))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))
