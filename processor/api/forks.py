"""A forked process inherits Kafka clients without their threads. Using one hangs, and so does freeing it."""

import ctypes
import os
from typing import Final
from weakref import WeakSet


class ForkAware:
    """For an object that holds Kafka clients. In a forked child it is `inherited`, and must leave them alone."""

    inherited = False

    def _watch_for_forks(self) -> None:
        _alive.add(self)


_alive: Final[WeakSet[ForkAware]] = WeakSet()


def _disown() -> None:
    for each in list(_alive):
        each.inherited = True
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(each))  # Never freed, not even at exit.
    _alive.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
