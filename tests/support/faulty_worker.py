"""The real worker process, with a fault set to strike at an exact point. With more arguments, the whole command."""

import os
import signal
import sys
import time
from itertools import count

from processor import cli
from processor.cluster.transaction import PartitionWriter
from processor.engine.core import Engine
from processor.engine.events import Unusable
from processor.worker import process, supervisor
from processor.worker.batch import Batch
from processor.worker.task import Task
from processor.worker.task_manager import TaskManager

STRIKES_AT = 10


def kill(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def write_records(writer):
    while writer._producer.flush(1):
        pass


def kill_with_records_written(writer):
    write_records(writer)
    kill()


def freeze_with_records_written(writer):
    write_records(writer)
    # To this thread. Sent to the process, it goes to another, and this one may commit before it is stopped.
    signal.raise_signal(signal.SIGSTOP)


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


def poison(patch):
    """The engine raises on any experiment named poison, and only after it has changed its state."""
    handle = Engine.handle

    def faulty(self, event, *arguments, **keywords):
        records = handle(self, event, *arguments, **keywords)
        if event.experiment_id == "poison" and not isinstance(event.body, Unusable):
            raise OverflowError("math range error")
        return records

    patch(Engine, "handle", faulty)


def slow_down(seconds):
    handle = Engine.handle
    Engine.handle = lambda *arguments, **keywords: time.sleep(seconds) or handle(*arguments, **keywords)


FAULTS = {
    "before": lambda: strike(PartitionWriter, "commit", STRIKES_AT, before=kill),
    "inside": lambda: strike(PartitionWriter, "_end_transaction", STRIKES_AT, before=kill_with_records_written),
    "after": lambda: strike(PartitionWriter, "_end_transaction", STRIKES_AT, after=kill),
    "frozen": lambda: strike(PartitionWriter, "_end_transaction", STRIKES_AT, before=freeze_with_records_written),
    "recovery": lambda: strike(Task, "restore", 1, after=kill),
    "dropped-fetch": lambda: strike(TaskManager, "accept", STRIKES_AT, before=lambda _: "skip"),
    "engine-error": lambda: strike(Batch, "seal", STRIKES_AT, after=lambda _: 1 / 0),
    "poison": lambda: poison(setattr),
    "crash-loop": lambda: strike(PartitionWriter, "commit", 1, before=kill),
    "slow": lambda: slow_down(seconds=0.3),
    "spins": lambda: strike(Batch, "seal", 1, before=lambda _: time.sleep(600)),
}

if __name__ == "__main__":
    fault = sys.argv.pop(1)
    if sys.argv[1:]:
        supervisor.COMMAND[:] = [sys.executable, "-m", "tests.support.faulty_worker", fault]
        cli.main()
    else:
        FAULTS[fault]()
        process.main()
