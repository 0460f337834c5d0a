"""Spreads a study's tasks over the cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from processor.common.progress import Progress

Task = TypeVar("Task")
Done = TypeVar("Done")


def on_every_core(
    run: Callable[[Task], Done], tasks: Sequence[Task], progress: Progress | None, cores: int | None
) -> Iterator[Done]:
    """In the order of the tasks."""
    cores = min(cores or os.cpu_count() or 1, len(tasks))
    context = multiprocessing.get_context("spawn")
    with context.Pool(cores, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)) as pool:
        for count, done in enumerate(pool.imap(run, tasks), 1):
            yield done
            if progress:
                progress(count, len(tasks))
