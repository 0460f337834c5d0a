"""Notices a user with two rows in one experiment. Such rows are not independent, and make false discoveries."""

from collections.abc import Hashable, Sequence
from typing import Final
from zlib import crc32

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.numbers import is_null

USERS_KEPT: Final = 200_000


class RepeatedUsers:
    """Past `USERS_KEPT` it follows a sample of the users, chosen by their ids, so that its memory is bounded."""

    def __init__(self, header: str) -> None:
        self._header = header
        self._mask = 0  # A user is followed if the hash has none of these bits.
        self._first_rows: dict[tuple[Hashable, str], int] = {}

    def see(self, experiment: Hashable, users: Sequence[str], rows: Sequence[int]) -> None:
        mask = self._mask
        for user, row in zip(map(str.strip, users), rows, strict=True):
            if not crc32(user.encode()) & mask and not is_null(user):
                first = self._first_rows.setdefault((experiment, user), row)
                if first != row:
                    raise self._refused(user, *sorted((first, row)))
        while len(self._first_rows) > USERS_KEPT and self._mask < 2**32:
            self._mask = 2 * self._mask + 1
            self._first_rows = {
                key: row for key, row in self._first_rows.items() if not crc32(key[1].encode()) & self._mask
            }

    def _refused(self, user: str, first: int, again: int) -> FdrstreamError:
        return FdrstreamError(
            f"rows {first} and {again} have the same {quoted(self._header)}, {quoted(user)}, in one experiment; total "
            "each user into one row first, and leave out those who saw two arms; if that column is not what was "
            "randomised, pass --column user="
        )
