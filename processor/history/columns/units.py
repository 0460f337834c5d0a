"""The unit that a header gives its cells."""

import re
from typing import Final

from processor.history.columns.spelling import Words, words_of

_PERCENT_WORDS: Final = frozenset({"pct", "percent", "percentage"})
_CURRENCY: Final = re.compile("[$€£¥]")


def sign_of(header: str) -> str:
    """`%`, `‰` or nothing: what each cell would end in, if the header did not say it for all."""
    if "‰" in header:
        return "‰"
    return "%" if "%" in header or "％" in header or not _PERCENT_WORDS.isdisjoint(words_of(header)) else ""


def is_money(header: str) -> bool:
    return _CURRENCY.search(header) is not None


def without_unit(words: Words) -> Words:
    return tuple(word for word in words if word not in _PERCENT_WORDS)


def with_sign(cell: str, sign: str) -> str:
    return cell + sign if sign and (cell[-1:].isdigit() or cell[-1:] == ".") else cell
