"""A task's turns and slices, with a writer that only takes notes."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from processor.cluster.connection import Connection
from processor.wire.record_codec import decode_record
from processor.worker import task as tasks
from processor.worker.context import TaskContext
from processor.worker.protocol import WorkerOptions
from tests.support.engine import as_bytes, play, serial


def fetch_of(script, first=0):
    records = [
        SimpleNamespace(offset=offset, key=b"s", value=as_bytes(event), headers=[])
        for offset, event in enumerate(script, first)
    ]
    return tasks.Fetch(start=first, records=records)


def task_with(script):
    """The task, and the list to which its commits add their records."""
    committed = []

    def commit(changes, position, outputs, forwards):
        committed.extend(decode_record(value) for _, _, value in outputs)
        assert position.keys == len({key for key, value in (task.store | changes).items() if value is not None})
        return 0

    task = tasks.Task(TaskContext(None, WorkerOptions(Connection()), partitions=1), partition=0)
    task.writer = SimpleNamespace(commit=commit)
    task.accept(fetch_of(script))
    return task, committed


def test_a_few_inputs_do_not_wait_for_another_partitions_turn():
    live, answered = task_with(serial([0.5]))
    with ThreadPoolExecutor(1) as thread, tasks._computing:
        thread.submit(live.commit_batch, lambda: True).result(timeout=60)
    assert len(answered) == 2


def test_input_that_arrives_while_a_slice_is_read():
    script = serial([0.5, 1e-9] * 100)
    task, committed = task_with(script[:10])
    read, rest = task.reader.read, [fetch_of(script[10:], first=10)]

    def read_as_more_arrives(fetched):
        if rest:
            task.accept(rest.pop())
        return read(fetched)

    task.reader.read = read_as_more_arrives
    while task.inbox:
        task.commit_batch(lambda: True)
    assert committed == play(script, partitions=1)


def test_a_rebalance_inside_a_slice_loses_nothing():
    script = serial([0.5, 1e-9] * 100)
    task, committed = task_with(script)
    still_owner = iter([True] * (tasks.SLICE + 5) + [False])
    task.commit_batch(lambda: next(still_owner))
    assert task.committed == len(committed) == tasks.SLICE + 5
    while task.inbox:
        task.commit_batch(lambda: True)
    assert committed == play(script, partitions=1)
