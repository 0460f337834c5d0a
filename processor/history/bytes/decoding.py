"""Bytes as text: the one place that knows about encodings and line ends."""

import codecs
import io
from collections.abc import Iterator
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.bytes.code_pages import guess_code_page
from processor.history.read_options import ReadOptions

_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
        return data.decode(encoding := guess_code_page(data, options))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise FdrstreamError(
            f"line {line} is not valid {encoding}; save the file as UTF-8, or pass --encoding"
        ) from None


def utf8_lines(source: io.BufferedReader, options: ReadOptions) -> Iterator[tuple[int, bytes]]:
    """The lines that are not blank, numbered, as they arrive. One that cannot be decoded is passed on as it is."""
    encoding = declared_encoding(source.peek(400), options)
    wide = encoding is not None and not encoding.startswith("utf-8")
    text = io.TextIOWrapper(source, encoding or "utf-8", "replace" if wide else "surrogateescape")
    code_page = None
    for number, line in enumerate(text, 1):
        data = line.strip(" \t\r\n\ufeff\x1a").encode("utf-8", "surrogateescape")
        if not encoding and not data.isascii():
            try:
                data.decode()
                encoding = None if code_page else "utf-8"
            except UnicodeDecodeError:
                if data.startswith((b"{", b"[", b'"')):
                    code_page = code_page or guess_code_page(data, options)
                    data = data.decode(code_page, "surrogateescape").encode("utf-8", "surrogateescape")
        if wide and "\ufffd" in line:
            data = data.replace("\ufffd".encode(), b"\xff")  # Damage must not pass for a character of an id.
        if data:
            yield number, data
