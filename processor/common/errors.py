"""Errors that a person can act on."""

from typing import Literal


class FdrstreamError(Exception):
    """Something is wrong with the input, the settings or the cluster. The message says what to change.

    The command line prints it as one line, and exits with status 2.
    """


class Unavailable(FdrstreamError):
    """A service did not answer. Trying again later may work."""


RefusalCode = Literal[
    "malformed", "invalid", "too-large", "conflict", "duplicate", "exhausted", "set-aside", "stalled", "resumed"
]


class Refusal(Exception):
    """An event is not taken, and gets a notice. Raised before anything changes, so that the event spends nothing."""

    def __init__(self, code: RefusalCode, message: str) -> None:
        super().__init__(message)
        self.code: RefusalCode = code
        self.message = message
