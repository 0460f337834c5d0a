"""The real worker process, with a fault set to strike at an exact point."""

import os
import signal
import sys
from itertools import count

from processor.cluster.transaction import Writer
from processor.worker import process
from processor.worker.task import Task
from processor.worker.task_manager import TaskManager

STRIKES_AT = 10


def kill(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def kill_with_records_written(writer):
    writer._producer.flush(10)
    kill()


def freeze_with_records_written(writer):
    writer._producer.flush(10)
    os.kill(os.getpid(), signal.SIGSTOP)


def strike(owner, method, at, before=None, after=None):
    original, calls = getattr(owner, method), count(1)

    def faulty(self, *arguments, **keywords):
        due = next(calls) == at
        if due and before and before(self) == "skip":
            return None
        result = original(self, *arguments, **keywords)
        if due and after:
            after(self)
        return result

    setattr(owner, method, faulty)


FAULTS = {
    "before": lambda: strike(Writer, "commit", STRIKES_AT, before=kill),
    "inside": lambda: strike(Writer, "_end_transaction", STRIKES_AT, before=kill_with_records_written),
    "after": lambda: strike(Writer, "_end_transaction", STRIKES_AT, after=kill),
    "frozen": lambda: strike(Writer, "_end_transaction", STRIKES_AT, before=freeze_with_records_written),
    "recovery": lambda: strike(Task, "restore", 1, after=kill),
    "dropped-fetch": lambda: strike(TaskManager, "accept", STRIKES_AT, before=lambda _: "skip"),
    "engine-error": lambda: strike(Task, "_handle", STRIKES_AT, after=lambda _: 1 / 0),
}

if __name__ == "__main__":
    FAULTS[sys.argv[1]]()
    process.main()
