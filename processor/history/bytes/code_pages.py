"""Which Windows code page a file is in. Nothing in it says, so a guess is announced, and a doubtful one is not made."""

import re
import unicodedata
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.read_options import ReadOptions

_LATIN: Final = ("cp1250", "cp1254")
# Each alphabet's commonest letters, which make up about three quarters of ordinary text.
_COMMON_LETTERS: Final = {
    "cp1251": "оеаинтсрвлкмі",
    "cp1253": "αοιετσνηυρπκςάέί",
    "cp1255": "יוהלארתבמשם",
    "cp1256": "اليمونرتبةع",
}
# The first bytes of each language's everyday characters. Other text, read as that language, gives rare ones.
_EVERYDAY_FIRST_BYTES: Final = {
    "cp932": range(0x81, 0x99),
    "cp949": range(0xA1, 0xC9),
    "gbk": range(0xA1, 0xD8),
    "cp950": range(0xA1, 0xC7),
}
_NOT_WESTERN: Final = re.compile(
    rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|(?<![A-Za-z\x80-\xff])[\xc0-\xff]{3}(?![A-Za-z])"
    rb"|[A-Za-z][\xb3\xb9\xbe\xbf][a-z]"  # It would have a sign such as ³ inside a word.
)
_THORN_OR_ETH: Final = re.compile(rb"[\xfe\xf0]")
_ICELANDIC_VOWEL: Final = re.compile(rb"[\xe1\xe9\xed\xf3\xfa\xe6]")
_MISSPELT: Final = re.compile(
    r"[A-Za-z]|^[ыьъ]"
    r"|[ςךםןףץة].|.[σכמנצ]$"  # A letter's final form before the end, or its other form there.
    r"|[άέήίόύώ].*[άέήίόύώ]|[ΐΰ]|..[βγδζθλμξπτφχψ]$"  # Two accents, a very rare one, or an ending that Greek lacks.
)
_SAMPLE_BYTES: Final = 100_000
_LEAST_FIT: Final = 0.55


def _alphabet_fit(text: str, common: str) -> float:
    """Of the letters, the share that is common. A word that nobody would write so counts as none."""
    words = [word for word in re.findall(r"[^\s!-@\[-`{-~]+", text) if not word.isascii()]
    sound = [word for word in words if word.isalpha() and _is_cased_as_a_word(word) and not _MISSPELT.search(word)]
    return sum(letter in common for word in sound for letter in word.lower()) / max(1, sum(map(len, words)))


def _is_cased_as_a_word(word: str) -> bool:
    return word[1:] == word[1:].lower() or word == word.upper()


def _everyday_fit(text: str, encoding: str) -> float:
    """Scaled to an alphabet's, whose common letters are only a part of its text."""
    codes = [char.encode(encoding, errors="replace") for char in text if not char.isascii()]
    least_second = 0xA1 if encoding in ("cp949", "gbk") else 0
    everyday = sum(
        len(code) == 2 and code[0] in _EVERYDAY_FIRST_BYTES[encoding] and code[1] >= least_second for code in codes
    )
    return 0.75 * (everyday / max(1, len(codes))) ** 2


def _latin_fit(text: str) -> float:
    words = [word for word in re.findall(r"\w+", text) if not word.isascii()]
    return 0.75 * sum(len(word) for word in words if _is_latin(word)) / max(1, sum(map(len, words)))


def _is_latin(word: str) -> bool:
    """Accented letters stand among plain ones."""
    plain_letters = len(re.findall("[A-Za-z]", word))
    return 2 * plain_letters >= max(1, len(word) - 3) and re.sub("[0-9_]", "", word).isalpha()


def _fit(text: str, encoding: str) -> float:
    if encoding in _COMMON_LETTERS:
        return _alphabet_fit(text, _COMMON_LETTERS[encoding])
    return _latin_fit(text) if encoding in _LATIN else _everyday_fit(text, encoding)


def _readings(data: bytes) -> dict[str, str]:
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    readings = {}
    for encoding in (*_COMMON_LETTERS, *_EVERYDAY_FIRST_BYTES, *_LATIN):
        text = sample.decode(encoding, errors="replace").removesuffix("\ufffd" if len(sample) == _SAMPLE_BYTES else "")
        if "\ufffd" not in text and not any(unicodedata.category(char) == "Co" for char in set(text)):
            readings[encoding] = text
    return readings


def guess_code_page(data: bytes, options: ReadOptions) -> str:
    is_unlike_icelandic = _THORN_OR_ETH.search(data) and not _ICELANDIC_VOWEL.search(data)
    encoding = _other_than_western(data) if is_unlike_icelandic or _NOT_WESTERN.search(data) else "cp1252"
    options.warn(f"the file is not UTF-8, so it is read as {encoding}; pass --encoding if names look wrong")
    return encoding


def _other_than_western(data: bytes) -> str:
    """Either only one reading looks like a language, or charset-normalizer picks one that does."""
    from charset_normalizer import from_bytes

    readings = _readings(data)
    fits = {encoding: _fit(text, encoding) for encoding, text in readings.items()}
    ranked = sorted(fits, key=lambda encoding: -fits[encoding])
    plausible = [encoding for encoding in ranked if fits[encoding] >= _LEAST_FIT]
    if len(plausible) == 1:
        return plausible[0]
    best = from_bytes(data, cp_isolation=list(readings)).best() if set(plausible) - set(_LATIN) else None
    if best and best.encoding in plausible and fits[best.encoding] >= fits[ranked[0]] - 0.1:
        return best.encoding
    choices = " or ".join(f"--encoding {each} if it has {_first_word(readings[each])!r}" for each in ranked[:4])
    raise FdrstreamError(f"the file is not UTF-8, and does not show its code page; pass {choices or '--encoding NAME'}")


def _first_word(text: str) -> str:
    found = re.search(r"[A-Za-z]*[^\x00-\x7f]+[A-Za-z]*", text)
    return found[0][:20] if found else ""
