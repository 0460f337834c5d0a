"""One worker process. It reads its options from standard input, and reports on standard output."""

import asyncio
import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Final, NoReturn

from faust.types import TP
from msgspec import json

from processor.cluster.admin import Cluster
from processor.cluster.partition_counts import check_partition_counts
from processor.cluster.requirements import check_topics
from processor.common.errors import Unavailable
from processor.common.memory import collect_rarely, share_one_heap
from processor.common.text import printable
from processor.worker.app import build_app
from processor.worker.checks import prepare_topics
from processor.worker.context import TaskContext
from processor.worker.diagnosis import diagnose
from processor.worker.logs import configure_logs, log
from processor.worker.patches.faust_overrides import App
from processor.worker.protocol import EXIT_RESTART, EXIT_STOP, Report, WorkerOptions
from processor.worker.task import FEW_INPUTS
from processor.worker.task_manager import TaskManager
from processor.worker.watchdog import Watchdog

TICK_SECONDS: Final = 0.25
CHECK_SECONDS: Final = 3.0
SETTINGS_CHECK_SECONDS: Final = 10.0
# A thread waits this long for one that works off a backlog, and does so again after each read from a socket.
SWITCH_SECONDS: Final = 0.0003
_reporting: Final = threading.Lock()


def send(report: Report) -> None:
    with _reporting:
        sys.stdout.buffer.write(json.encode(report) + b"\n")
        sys.stdout.buffer.flush()


def fail(error: BaseException) -> NoReturn:
    """End the process at once. Whatever was under way, the next one gets the truth back from Kafka."""
    status = EXIT_RESTART
    try:
        cause = diagnose(error)
        if cause.is_mistake:
            status = EXIT_STOP
            send(Report(last=True, stop=cause.message))
        else:
            log.error("%s", cause.message, exc_info=error if cause.is_bug else None)
            send(Report(last=True, problem=printable(cause.message), outage=cause.is_outage))
    finally:
        os._exit(status)


def _exit_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(EXIT_RESTART)


async def _watch(app: App, manager: TaskManager) -> None:
    watchdog = Watchdog(manager)
    consumer = app.consumer
    thread = consumer._thread
    topic = manager.context.topics.events
    while True:
        await asyncio.sleep(TICK_SECONDS)
        if app.crashed:
            raise app.crash_reason
        joined = thread._consumer is not None and thread._consumer._coordinator is not None
        report = watchdog.report(await thread.call_thread(thread.look) if joined else {})
        report.member = thread._consumer._coordinator.member_id if joined else None
        send(report)
        for task in watchdog.gaps:
            log.warning("partition %d: a fetch was dropped; fetching again from %d", task.partition, task.expected)
            await consumer.seek_wait({TP(topic, task.partition): task.expected})


async def _check_now_and_then(app: App, manager: TaskManager) -> None:
    thread = app.consumer._thread
    topic = manager.context.topics.events
    shown: dict[TP, int] = {}
    while True:
        await asyncio.sleep(CHECK_SECONDS)
        if all(len(task.inbox) <= FEW_INPUTS for task in manager.by_partition.values()):
            gc.collect(0)  # Or a quiet worker would gather a million objects of garbage first.
        with suppress(Unavailable):
            await asyncio.to_thread(check_partition_counts, manager.cluster, manager.context.partitions)
            manager.heard_at = time.time()
        offsets = {TP(topic, number): task.committed for number, task in manager.by_partition.items()}
        if manager.ready and offsets != shown:
            shown = offsets
            await thread.call_thread(thread.show_progress, offsets)


async def _check_settings_now_and_then(cluster: Cluster) -> None:
    while True:
        await asyncio.sleep(SETTINGS_CHECK_SECONDS)
        with suppress(Unavailable):
            await asyncio.to_thread(check_topics, cluster)


async def _serve(manager: TaskManager) -> NoReturn:
    app = build_app(manager)
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    app.finalize()

    def fail_with(job: asyncio.Task[None]) -> None:
        if (error := job.exception()) and not stopping.is_set():
            fail(error)

    checks = (_check_now_and_then(app, manager), _check_settings_now_and_then(manager.cluster))
    jobs = [asyncio.create_task(each) for each in (app.start(), _watch(app, manager), *checks)]
    for job in jobs:
        job.add_done_callback(fail_with)
    await stopping.wait()
    with suppress(Exception):
        async with asyncio.timeout(5):
            await manager.pause()
            thread = app.consumer._thread
            await thread.call_thread(thread._consumer._coordinator.close)  # Leave the group, so that none waits.
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which stops this process in order.
    options = json.decode(sys.stdin.buffer.readline(), type=WorkerOptions)
    share_one_heap()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    configure_logs(options.log_format, options.log_level)
    gc.freeze()
    collect_rarely()
    sys.setswitchinterval(SWITCH_SECONDS)
    try:
        cluster = Cluster(options.connection)
        context = TaskContext(cluster, options, partitions=prepare_topics(cluster, options))
        asyncio.run(_serve(TaskManager(context, fail)))
    except Exception as error:
        fail(error)


if __name__ == "__main__":
    main()
