"""Every place where Faust must behave differently, each with its reason. tests/worker/patches/ holds them.

1. Input is read `read_committed`. Faust does so only in its own exactly-once mode, which sends outputs outside its
   transaction.
2. A whole fetch is one Faust event, for the agent and for recovery. Faust's path for an event costs several times
   what the engine does. See also batch_unpacking.py and fetch_pacing.py.
3. An assignment fences the old owner, then writes a barrier to the changelog, and only then recovers.
4. Recovery ends at the barrier. Faust's end offset can be a transaction marker, which it would wait for in vain, or
   can stop short at an open transaction.
5. The changelog is not read past the barrier. Faust would go on, and overwrite new state with old.
6. Input is not read until recovery ends, and then from the position in the table. Faust resumes before it seeks.
7. Each fetch says where it began, so that one that Faust drops in a rebalance is noticed. Offsets have holes, and
   cannot show a loss by themselves.
8. A record with a header whose name is not UTF-8 is read without its headers. See record_batches.py.
9. A process takes its dead predecessor out of the group before it joins. Kafka would wait for that session to end.
10. A broker that has gone silent holds nothing up for long. See silent_brokers.py.
11. Input that compaction has removed is noticed, and unpacking is bounded in bytes.

The changes to aiokafka that other readers of the input share are in cluster/patches/.
"""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any, Final, NamedTuple

import aiokafka
import faust
from aiokafka.errors import ConsumerStoppedError, IllegalStateError, KafkaError
from aiokafka.protocol.group import LeaveGroupRequest
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, ConsumerMessage

from processor.cluster.client_settings import for_aiokafka
from processor.cluster.offsets import LostInput
from processor.cluster.patches.batch_unpacking import unpack_by_the_batch
from processor.cluster.patches.silent_brokers import outlast_silent_brokers
from processor.worker.checks import meet_lost_input
from processor.worker.patches.fetch_pacing import POLL_SECONDS, Pacing
from processor.worker.task import Fetch
from processor.worker.task_manager import TaskManager

BACKLOG_BYTES: Final = 32 * 2**20  # Shared evenly by the partitions. One fetch may exceed a share.
_BYTES_PER_RECORD: Final = 200


class InputView(NamedTuple):
    """An input partition as the consumer sees it."""

    handed: int  # The offset after the last record that was passed on.
    fetched: int
    stable: int
    end: int
    heard_at: float


class ConsumerThread(driver.AIOKafkaConsumerThread):  # type: ignore[misc]
    def _create_worker_consumer(self, transport: object) -> Any:
        self.manager: TaskManager = self.app.manager
        self.handed: dict[TP, int] = {}
        self.backlog: dict[TP, deque[tuple[int, int]]] = {}  # The end and the size of each uncommitted fetch.
        options = self.manager.context.options
        session = int(options.session_timeout * 1000)
        unpack_by_the_batch(input_topic=options.connection.topics.events)  # (2), (8), (11)
        outlast_silent_brokers(session_seconds=options.session_timeout)  # (10)
        return aiokafka.AIOKafkaConsumer(
            **options.connection.aiokafka() | for_aiokafka(options.connection.client_settings),
            group_id=options.connection.group,
            partition_assignment_strategy=[self.app.assignor],
            isolation_level="read_committed",  # (1)
            auto_offset_reset="none",  # (7) Input that is gone must not be skipped.
            enable_auto_commit=False,
            session_timeout_ms=session,
            rebalance_timeout_ms=session,
            heartbeat_interval_ms=500,
            max_poll_interval_ms=2**31 - 1,
        )

    async def on_start(self) -> None:
        await super().on_start()
        context = self.manager.context
        self._pacing = Pacing(self._consumer._fetcher, input_topic=context.topics.events)
        if predecessor := context.options.predecessor:  # (9)
            coordinator = self._consumer._coordinator
            with suppress(KafkaError, TimeoutError):  # Its session then ends by itself.
                async with asyncio.timeout(context.options.session_timeout):
                    await coordinator.ensure_coordinator_known()
                    await coordinator._send_req(LeaveGroupRequest(coordinator.group_id, predecessor))

    def __contains__(self, tp: TP) -> bool:
        """Whether the partition's records are wanted now. The fetcher asks at the moment when it has some."""
        task = self.manager.by_partition.get(tp.partition)
        if task is None or tp not in self.handed or not self.consumer.flow_active:
            return False
        if tp.topic != self.manager.context.topics.events:  # (5)
            return not task.recovered and tp in (self.consumer._active_partitions or ())
        backlog = self.backlog[tp]
        while backlog and backlog[0][0] <= task.committed:
            backlog.popleft()
        share = BACKLOG_BYTES / max(2, len(self.manager.by_partition))
        return self.manager.ready and sum(size for _, size in backlog) < share  # (6)

    async def fetch(self) -> dict[TP, list[Fetch]]:
        try:
            fetched = await self._consumer._fetcher.fetched_records(self, POLL_SECONDS)
            for tp, records in list(fetched.items()):
                if hole := records.pop_hole():  # (11)
                    meet_lost_input(
                        LostInput(tp.topic, tp.partition, first=hole.first, last=hole.last).what,
                        self.manager.context.options,
                    )
                if not records:
                    del fetched[tp]
        except ConsumerStoppedError:
            raise
        except Exception as error:
            self.manager.fail(error)
        self._pacing.note_fetch(found_records=bool(fetched))
        fetches = {}
        for tp, records in fetched.items():
            fetches[tp] = [Fetch(self.handed[tp], records)]  # (2), (7)
            self.handed[tp] = records[-1].offset + 1
            size = records.size + _BYTES_PER_RECORD * len(records)
            self.backlog[tp].append((self.handed[tp], size))
        return fetches

    async def _seek_wait(self, consumer: Any, partitions: dict[TP, int]) -> None:
        for tp, offset in partitions.items():
            consumer.seek(tp, offset)
            self.handed[tp] = offset
            self.backlog[tp] = deque()
            self.consumer._read_offset.pop(tp, None)

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        self.handed.clear()
        await super().on_partitions_revoked(revoked)

    async def look(self) -> dict[int, InputView]:
        consumer = self._consumer
        views = {}
        consumer._coordinator.check_errors()
        for tp in self.handed.keys() & consumer.assignment():
            state = consumer._subscription.subscription.assignment.state_value(tp)
            if not state.has_valid_position:  # The seek was for the assignment before this one.
                continue
            if tp.topic == self.manager.context.topics.events:
                views[tp.partition] = InputView(
                    handed=self.handed[tp],
                    fetched=state.position,
                    stable=state.lso or 0,
                    end=state.highwater or 0,
                    heard_at=(state.timestamp or 0) / 1000,
                )
            elif self.manager.ready:
                consumer.pause(tp)  # (5) Or each commit would be fetched back.
        return views

    async def show_progress(self, offsets: dict[TP, int]) -> None:
        """Commit group offsets for Kafka's own tools to show. The worker never reads them."""
        progress = {aiokafka.TopicPartition(*tp): offset for tp, offset in offsets.items()}
        with suppress(KafkaError, IllegalStateError, TimeoutError):
            await asyncio.wait_for(self._consumer.commit(progress), timeout=2)


class Consumer(driver.Consumer):  # type: ignore[misc]
    def _new_consumer_thread(self) -> ConsumerThread:
        return ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _wait_next_records(self, timeout: float) -> tuple[dict[TP, list[Fetch]], None]:
        if not self.flow_active:
            await self.wait(self.can_resume_flow)
        return await self._thread.call_thread(self._thread.fetch), None

    def _to_message(self, tp: TP, fetch: Fetch) -> Any:  # (2)
        offset = fetch.records[-1].offset
        generation = self.app.consumer_generation_id
        self._read_offset.pop(tp, None)  # (7) Faust would drop what is fetched again after a gap.
        return ConsumerMessage(
            topic=tp.topic,
            partition=tp.partition,
            offset=offset,
            timestamp=0.0,
            timestamp_type=0,
            headers=[],
            key=b"-",
            value=fetch,
            checksum=None,
            serialized_key_size=0,
            serialized_value_size=0,
            tp=tp,
            generation_id=generation,
        )

    def highwater(self, tp: TP) -> int:
        """Only Faust's own statistics ask, and the real answer raises in a rebalance."""
        return 0

    async def highwaters(self, *tps: TP) -> dict[TP, int]:  # (4)
        tasks = self.app.manager.by_partition
        return {tp: tasks[tp.partition].barrier + 1 for tp in tps if tp.partition in tasks}

    async def earliest_offsets(self, *tps: TP) -> dict[TP, int]:
        self._beginnings: dict[tuple[str, int], int] = getattr(self, "_beginnings", {})
        if tps:
            self._beginnings = await asyncio.to_thread(self.app.manager.cluster.beginnings, [tuple(tp) for tp in tps])
        return {tp: self._beginnings[tp] for tp in tps}

    async def seek_wait(self, partitions: dict[TP, int]) -> None:
        """Recovery seeks to one before the changelog's first offset, which is out of range."""
        beginnings = getattr(self, "_beginnings", {})
        await super().seek_wait({tp: max(offset, beginnings.get(tp, 0)) for tp, offset in partitions.items()})

    async def seek_to_committed(self) -> dict[TP, int]:  # (6)
        manager: TaskManager = self.app.manager
        topic = manager.context.topics.events
        await self.seek_wait(
            {TP(topic, number): task.expected for number, task in manager.by_partition.items() if task.verified}
        )
        return {}


class Transport(driver.Transport):  # type: ignore[misc]
    Consumer = Consumer


class StateTable(faust.Table):  # type: ignore[misc]
    """Maps each assigned partition to its keys and values, as raw bytes. Only a task's transaction writes to it."""

    async def on_rebalance(
        self, assigned: set[TP], revoked: set[TP], new: set[TP], generation_id: int = 0
    ) -> None:  # (3)
        manager: TaskManager = self.app.manager
        partitions = [tp.partition for tp in assigned if tp.topic == manager.context.topics.events]
        try:
            await manager.take_over(partitions, table=self.data.data)
        except Exception as error:
            manager.fail(error)

    def persisted_offset(self, tp: TP) -> int:
        """So that the changelog of a partition that is kept is read on, and not read again."""
        return int(self.app.manager.by_partition[tp.partition].changelog_offset)

    def apply_changelog_batch(self, batch: list[Any]) -> None:  # (2), (5), (7)
        manager: TaskManager = self.app.manager
        try:
            for message in (event.message for event in batch):
                if task := manager.by_partition.get(message.partition):
                    beginning = self.app.consumer._beginnings.get(message.tp, 0)
                    if message.value.start > max(task.changelog_offset + 1, beginning):
                        raise ConnectionResetError(
                            f"a fetch from the changelog of partition {task.partition} was dropped"
                        )
                    task.restore(message.value.records)
        except Exception as error:  # Faust would log it and go on.
            manager.fail(error)

    async def on_recovery_completed(self, actives: set[TP], standbys: set[TP]) -> None:
        try:
            await self.app.manager.verify()
        except Exception as error:
            self.app.manager.fail(error)


class App(faust.App):  # type: ignore[misc]
    manager: TaskManager

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc]
        enable_kafka_producer = False
        enable_web = False

    def _new_transport(self) -> Transport:
        return Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """Nothing is kept on disk."""

    async def on_started_init_web_server(self) -> None:
        """Faust would serve every table on all interfaces, with no password."""

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.manager.pause()  # So that the next owner need not abort a transaction.
        await super()._on_partitions_revoked(revoked)

    def on_rebalance_end(self) -> None:  # (6)
        super().on_rebalance_end()
        self.manager.resume()
