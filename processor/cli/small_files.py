"""Files that a flag names, and that are read whole."""

from typing import IO, Final

from processor.cli.output import warn
from processor.common.errors import FdrstreamError

_MOST_BYTES: Final = 2**24


def text_in(file: IO[bytes]) -> str:
    from processor.history.bytes.decoding import decode_text
    from processor.history.read_options import ReadOptions

    data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise FdrstreamError(f"{file.name} has more than {_MOST_BYTES:,} bytes")
    return decode_text(data, ReadOptions(warn=warn))
