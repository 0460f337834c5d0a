"""Errors that a person can act on. The command line prints each as one line and exits with status 2."""


class FdrstreamError(Exception):
    """Something is wrong with the input, the settings or the cluster. The message says what to change."""


class Unavailable(FdrstreamError):
    """A service did not answer. Trying again later may work."""
