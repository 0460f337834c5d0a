"""Bytes as text: the one place that knows about encodings and line ends."""

import codecs
import io
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import IO, Final

from processor.common.errors import FdrstreamError
from processor.history.bytes.archives import MAX_UNPACKED_BYTES, not_streamed
from processor.history.bytes.code_pages import guess_code_page
from processor.history.read_options import ReadOptions

BLOCK_BYTES: Final = 2**20
MAX_LINE: Final = 2**20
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


def _not_valid(line: int, encoding: str) -> FdrstreamError:
    return FdrstreamError(f"line {line} is not valid {encoding}; save the file as UTF-8, or pass --encoding")


def _undeclared_encoding(data: bytes, options: ReadOptions) -> str:
    """Text in a code page is seldom valid UTF-8 by chance, so a file that mostly is must be damaged."""
    salvaged = data.decode(errors="replace")
    is_mostly_valid = 2 * salvaged.count("\ufffd") <= len(salvaged) - len(salvaged.encode("ascii", "ignore"))
    return "UTF-8" if is_mostly_valid else guess_code_page(data, options)


def decode_text(data: bytes, options: ReadOptions) -> str:
    encoding = declared_encoding(data, options)
    if encoding is None:
        with suppress(UnicodeDecodeError):
            return data.decode()
        encoding = _undeclared_encoding(data, options)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise _not_valid(data[: error.start].count(b"\n") + 1, encoding) from None


def decode_in_blocks(beginning: bytes, rest: IO[bytes], options: ReadOptions) -> Iterator[str]:
    """Each block has whole lines. The first block that is not plain ASCII shows the encoding."""
    encoding = declared_encoding(beginning, options)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    lines = 0
    unfinished = ""
    for data in chain([beginning], iter(partial(rest.read, BLOCK_BYTES), b""), [b""]):
        if decoder is None and not data.isascii():
            encoding = _undeclared_encoding(data + (ahead := rest.readline(MAX_LINE)), options)
            decoder = codecs.getincrementaldecoder(encoding)()
            data += ahead
        try:
            text = unfinished + (decoder.decode(data, final=not data) if decoder else data.decode())
        except UnicodeDecodeError as error:
            raise _not_valid(lines + data[: error.start].count(b"\n") + 1, str(encoding)) from None
        # A last CR may be half of a CRLF.
        end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if data else len(text)
        unfinished = text[end:]
        lines += text.count("\n")
        if len(unfinished) > MAX_LINE:
            raise FdrstreamError(f"line {lines + 1} has more than {MAX_LINE:,} characters; check the file's line ends")
        yield text[:end] if data else text.rstrip("\x1a")


def utf8_lines(source: io.BufferedReader, options: ReadOptions) -> Iterator[tuple[int, bytes]]:
    """The lines that are not blank, numbered, as they arrive. One that cannot be decoded is passed on as it is."""
    encoding = declared_encoding(source.peek(400), options)
    wide = encoding is not None and not encoding.startswith("utf-8")
    text = io.TextIOWrapper(source, encoding or "utf-8", "replace" if wide else "surrogateescape")
    code_page = None
    longest = MAX_UNPACKED_BYTES if options.rows == "per-user" else -1  # Nothing else limits what is streamed.
    for number, line in enumerate(iter(partial(text.readline, longest), ""), 1):
        if len(line) == longest:
            raise not_streamed(f"line {number}")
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
