"""One worker process. It reads its options from standard input, and reports on standard output."""

import asyncio
import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Final, NoReturn

from aiokafka.errors import GroupAuthorizationFailedError, KafkaError, TopicAuthorizationFailedError
from confluent_kafka import KafkaException
from faust.types import TP
from msgspec import json

from processor.cluster.admin import Cluster, explain
from processor.cluster.layout import check_partition_counts
from processor.errors import FdrstreamError, Unavailable
from processor.worker.app import build_app
from processor.worker.checks import prepare_topics
from processor.worker.lane import Context
from processor.worker.lanes import Lanes
from processor.worker.logs import configure_logs, log
from processor.worker.overrides import App
from processor.worker.protocol import EXIT_RESTART, EXIT_STOP, Report, WorkerOptions
from processor.worker.watchdog import Watchdog

TICK_SECONDS: Final = 0.25
CHECK_SECONDS: Final = 3.0
_reporting: Final = threading.Lock()


def send(report: Report) -> None:
    with _reporting:
        sys.stdout.buffer.write(json.encode(report) + b"\n")
        sys.stdout.buffer.flush()


def fail(error: BaseException) -> NoReturn:
    """End the process at once. Whatever was under way, the next one gets the truth back from Kafka."""
    if isinstance(error, KafkaException):
        error = explain(error, "write in a transaction")
    elif isinstance(error, GroupAuthorizationFailedError | TopicAuthorizationFailedError):
        error = FdrstreamError(f"not allowed to read: {error}; see the ACLs in docs/operating.md")
    try:
        if isinstance(error, FdrstreamError) and not isinstance(error, Unavailable):
            send(Report(stop=str(error)))
            os._exit(EXIT_STOP)
        expected = isinstance(error, Unavailable | KafkaError | OSError)
        log.error("%s", str(error) or repr(error), exc_info=None if expected else error)
    finally:
        os._exit(EXIT_RESTART)


def _exit_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(EXIT_RESTART)


async def _watch(app: App, lanes: Lanes) -> None:
    watchdog, consumer = Watchdog(lanes), app.consumer
    thread, topic = consumer._thread, lanes.context.topics.events
    while True:
        await asyncio.sleep(TICK_SECONDS)
        if app.crashed:
            raise app.crash_reason
        joined = thread._consumer is not None and thread._consumer._coordinator is not None
        send(watchdog.report(await thread.call_thread(thread.look) if joined else {}))
        for lane in watchdog.gaps:
            log.warning("partition %d: a fetch was dropped; fetching again from %d", lane.partition, lane.expected)
            await consumer.seek_wait({TP(topic, lane.partition): lane.expected})


async def _check_now_and_then(app: App, lanes: Lanes) -> None:
    thread, topic, shown = app.consumer._thread, lanes.context.topics.events, dict[TP, int]()
    while True:
        await asyncio.sleep(CHECK_SECONDS)
        with suppress(Unavailable):
            await asyncio.to_thread(check_partition_counts, lanes.cluster, lanes.context.partitions)
        offsets = {TP(topic, number): lane.committed for number, lane in lanes.by_partition.items()}
        if lanes.ready and offsets != shown:
            await thread.call_thread(thread.show_progress, shown := offsets)


async def _serve(lanes: Lanes) -> NoReturn:
    app, stopping = build_app(lanes), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    app.finalize()
    tasks = [asyncio.create_task(job) for job in (app.start(), _watch(app, lanes), _check_now_and_then(app, lanes))]
    for task in tasks:
        task.add_done_callback(
            lambda done: fail(error) if (error := done.exception()) and not stopping.is_set() else None
        )
    await stopping.wait()
    with suppress(Exception):
        async with asyncio.timeout(5):
            await lanes.pause()
            thread = app.consumer._thread
            await thread.call_thread(thread._consumer._coordinator.close)  # Leave the group, so that none waits.
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which stops this process in order.
    options = json.decode(sys.stdin.buffer.readline(), type=WorkerOptions)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    configure_logs(options.log_format, options.log_level)
    # A batch makes many objects and almost no cycles, so frequent collections would only cost time.
    gc.freeze()
    gc.set_threshold(1_000_000, 20, 100)
    try:
        cluster = Cluster(options.connection)
        asyncio.run(_serve(Lanes(cluster, Context(options, prepare_topics(cluster, options)), fail)))
    except Exception as error:
        fail(error)


if __name__ == "__main__":
    main()
