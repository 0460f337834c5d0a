"""Bytes as text: the one place that knows about encodings and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import Final

from processor.errors import FdrstreamError
from processor.history.options import ReadOptions

_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CODE_PAGES: Final = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]


def declared_encoding(head: bytes, options: ReadOptions) -> str | None:
    """The encoding that the file's first bytes or the user state, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if options.encoding:
        try:
            "".encode(options.encoding)
            return codecs.lookup(options.encoding).name
        except LookupError:
            raise FdrstreamError(f"--encoding {options.encoding} is not a known text encoding") from None
    even = head[0:400:2]
    odd = head[1:400:2]
    if max(even.count(0), odd.count(0)) > len(odd) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def _code_page(data: bytes, options: ReadOptions) -> str:
    """Nothing in a file names its code page, so the guess is always reported."""
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):  # Western text has neither.
        from charset_normalizer import from_bytes

        best = from_bytes(data, cp_isolation=_OTHER_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    options.warn(f"the file is not UTF-8, so it is read as {encoding}; pass --encoding if names look wrong")
    return encoding


def decode_text(data: bytes, options: ReadOptions) -> str:
    encoding = declared_encoding(data, options)
    try:
        try:
            return data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            # Text in a code page is seldom valid UTF-8 by chance, so a file that mostly is must be damaged.
            salvaged = data.decode(errors="replace")
            if encoding or 2 * salvaged.count("\ufffd") <= len(salvaged) - len(salvaged.encode("ascii", "ignore")):
                encoding = encoding or "UTF-8"
                raise
        return data.decode(encoding := _code_page(data, options))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise FdrstreamError(
            f"line {line} is not valid {encoding}; save the file as UTF-8, or pass --encoding"
        ) from None


def utf8_lines(source: io.BufferedReader, options: ReadOptions) -> Iterator[bytes]:
    """The lines that are not blank, as they arrive. One that cannot be decoded is passed on, to get its notice."""
    encoding = declared_encoding(source.peek(400), options)
    wide = encoding is not None and not encoding.startswith("utf-8")
    text = io.TextIOWrapper(source, encoding or "utf-8", "replace" if wide else "surrogateescape")
    code_page = None
    for line in text:
        data = line.strip(" \t\r\n\ufeff\x1a").encode("utf-8", "surrogateescape")
        if not encoding and not data.isascii():
            try:
                data.decode()
                encoding = None if code_page else "utf-8"
            except UnicodeDecodeError:
                if data.startswith(b"{"):
                    code_page = code_page or _code_page(data, options)
                    data = data.decode(code_page, "surrogateescape").encode("utf-8", "surrogateescape")
        if wide and "\ufffd" in line:
            data = data.replace("\ufffd".encode(), b"\xff")  # Damage must not pass for a character of an id.
        if data:
            yield data
