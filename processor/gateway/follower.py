"""Keeps the model up to date. It joins no group and writes nothing, so workers never notice it."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Final

from confluent_kafka import KafkaException
from msgspec import structs

from processor.cluster.admin import Cluster, TopicAccess
from processor.cluster.fair_turns import follow_in_turns
from processor.cluster.following import Arrivals
from processor.cluster.kafka_errors import NotAllowed
from processor.cluster.offsets import Offsets, TopicAndPartition, partitions_of
from processor.cluster.output_reader import OutputReader, Unreadable
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError
from processor.common.memory import collecting_rarely
from processor.engine.records import Progress, Record
from processor.gateway.backlog_reader import read_backlog
from processor.gateway.model.database import CannotReplace, Damaged
from processor.gateway.model.packing import Entry
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model_update import ModelUpdate, entry_of, offsets_by_topic

log: Final = logging.getLogger("fdrstream")
_RETRY_SECONDS: Final = 1.0
_SECONDS_BETWEEN_SEARCHES: Final = 5.0
# Under load, a short pause makes the batches larger and the commits fewer. A backlog needs none.
_BUSY_BATCH: Final = range(16, 500)
_BUSY_PAUSE_SECONDS: Final = 0.01
FIRST_FILL_FROM: Final = 30_000  # Offsets. For fewer, a second process takes longer to start than it saves.


class Follower(threading.Thread):
    """It reads the answers. Where it may, it reads the updates, and the changelog for plans, settings and positions.

    `on_batch` hears of the records once the model has them, and of each quiet moment.
    """

    def __init__(self, cluster: Cluster, model: ReadModel, on_batch: Callable[[list[Record]], None]) -> None:
        super().__init__(daemon=True, name="fdrstream-follower")
        self._cluster = cluster
        self._topics = cluster.topics
        self._model = model
        self._on_batch = on_batch
        self._reader = OutputReader(cluster.connection, on_unreadable=self._take_unreadable)
        self._may_read_changelog = True
        self._may_read_updates = True
        self._expects_updates = False
        self._may_search_from = 0.0
        self.updates: TopicAccess = "readable"
        self._stopping = threading.Event()
        self._starting_again = False
        self.problem: str | None = None
        self.cannot_write: str | None = None
        self.generation = 0  # Counts the times that the model was emptied.
        self.next: dict[TopicAndPartition, int] = {}
        self._update = ModelUpdate()
        try:
            if model.progress.may_lack_records:
                log.warning("some records could not be read before, so the read model is filled again from the topics")
                model.empty()
            self._mend()
            self._find_place()
        except Damaged:
            self._mend()
            self._find_place()
        except (sqlite3.Error, CannotReplace) as error:
            raise FdrstreamError(self._why_unwritable(error)) from None

    def _mend(self) -> None:
        if damage := self._model.database.damage:
            log.warning("the read model's file is damaged (%s), and is filled again from the topics", damage)
            self.next = dict.fromkeys(self.next, 0)
            self.generation += 1
            self._model.empty()
            self._starting_again = True

    def _why_unwritable(self, error: Exception) -> str:
        return f"the gateway cannot write its read model: {self._model.database.cause_of(error)}"

    def _find_place(self) -> None:
        """Where to go on. Offsets mean nothing in topics that were made again, or that have shrunk."""
        topics = self._topics
        self.partitions = self._cluster.wait_for(*topics.answers)
        self._ids = self._cluster.topic_ids()
        self.reads_changelog = self._may_read_changelog and topics.changelog in self._ids
        self._check_access_to_updates()
        changelog_id = self._ids[topics.changelog] if self.reads_changelog else None
        updates_id = self._ids[topics.updates] if self.updates == "readable" else None
        optional = {topics.updates: updates_id, topics.changelog: changelog_id}
        followed = (*topics.answers, *(topic for topic, its_id in optional.items() if its_id is not None))
        places = partitions_of(followed, range(self.partitions))
        beginnings = self._cluster.beginnings(places)
        ends = self._cluster.ends(places, committed=False)
        # With a registry, it can read what it could not before.
        source = repr(
            ([self._ids.get(each) for each in topics.answers], self.partitions, self._reader.registry is not None)
        )
        progress = self._model.progress
        stored = {(topic, n): offset for topic, offsets in progress.offsets.items() for n, offset in enumerate(offsets)}
        shrunk = {place[0] for place, end in ends.items() if stored.get(place, 0) > end}
        if progress.source != source or shrunk.intersection(topics.answers):
            self.generation += 1
            self.next = beginnings
            self._model.empty()
            stored = {}
        if progress.changelog_id != changelog_id or shrunk:
            stored = {place: offset for place, offset in stored.items() if place[0] != topics.changelog}
        self._model.progress = structs.replace(
            self._model.progress, source=source, changelog_id=changelog_id, tells_strays_apart=True
        )
        if self._model.progress.updates_id != updates_id or topics.updates in shrunk:
            stored = {place: offset for place, offset in stored.items() if place[0] != topics.updates}
            self._begin_updates_again(updates_id, stored)
        self.is_whole = not any(beginning for place, beginning in beginnings.items() if place[0] in topics.answers)
        self.next = {place: max(beginning, stored.get(place, 0)) for place, beginning in beginnings.items()}

    def _check_access_to_updates(self) -> None:
        access = self._cluster.access_to(self._topics.updates) if self._may_read_updates else "denied"
        if access == "readable" and self._topics.updates not in self._ids:
            access = "missing"  # It was made a moment ago.
        if access not in ("readable", self.updates):
            log.warning("looks, advice and corrections are not shown: %s", why_no_updates(access, self._topics.updates))
        self.updates = access

    def _begin_updates_again(self, updates_id: str | None, kept: Offsets) -> None:
        offsets = offsets_by_topic(kept)
        self._model.forget_updates(structs.replace(self._model.progress, offsets=offsets, updates_id=updates_id))

    def notice_topics(self, ids: Mapping[str, str]) -> None:
        self._starting_again |= ids != self._ids

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._mend()
                if self._starting_again:
                    self._starting_again = False  # First, so that news during the search is not lost.
                    self._find_place()
                self._fill()
                if not self._is_interrupted:
                    self._follow()
            except Damaged:
                continue
            except CannotReplace as error:
                log.error("%s", error)
                return
            except (FdrstreamError, KafkaException, sqlite3.Error) as error:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        problem = str(error)
        if isinstance(error, sqlite3.Error):
            self.cannot_write = self._why_unwritable(error)
            problem = f"{self.cannot_write}; make room, and it goes on by itself"
        if problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem
        self._starting_again = True
        self._stopping.wait(_RETRY_SECONDS)

    @property
    def _is_interrupted(self) -> bool:
        return bool(self._stopping.is_set() or self._starting_again or self._model.database.damage)

    def _fill(self) -> None:
        """An empty model takes a long backlog in bulk. So does one whose first fill was interrupted."""
        model = self._model
        if model.progress.records and model.has_indexes:
            return
        ends = self._cluster.ends(list(self.next))
        if sum(end - self.next[place] for place, end in ends.items()) >= FIRST_FILL_FROM:
            model.defer_indexes()
            with collecting_rarely(), closing(read_backlog(self._cluster.connection, self.next, ends)) as batches:
                for batch in batches:
                    if batch:
                        self._store(batch.update, reached={**self.next, **batch.reached})
                        self._on_batch([])  # Nobody can be waiting for these.
                    if self._is_interrupted:
                        return
        model.build_indexes()

    def _follow(self) -> None:
        is_idle = self._model.is_summarised.is_set
        try:
            with closing(follow_in_turns(self._cluster.connection, starts=self.next, may_wait=is_idle)) as batches:
                for arrivals in batches:
                    self._take(arrivals)
                    if (arrivals.has_heard or not any(self.next.values())) and not self.cannot_write:
                        self.problem = None
                    if self._is_interrupted:
                        return
                    if len(arrivals.messages) in _BUSY_BATCH and not arrivals.more_is_waiting:
                        self._stopping.wait(_BUSY_PAUSE_SECONDS)
        except NotAllowed as refusal:
            if refusal.topic not in (self._topics.changelog, self._topics.updates):
                raise
            self._may_read_changelog &= refusal.topic != self._topics.changelog
            self._may_read_updates &= refusal.topic != self._topics.updates
            self._starting_again = True

    def _take(self, arrivals: Arrivals) -> None:
        update = self._update = ModelUpdate()
        for message in arrivals.messages:
            if message.topic() == self._topics.changelog:
                update.take_state(message)
            elif entry := entry_of(message, self._reader):
                update.entries.append(entry)
            else:
                update.unreadable += 1
        self._store(update, reached=arrivals.next_offsets)
        if len(arrivals.messages) < _BUSY_BATCH.stop and not arrivals.more_is_waiting:
            self._model.summarise()
        self._on_batch([entry.record for entry in update.entries])
        if self.updates == "missing":
            self._search_for_updates(update.entries)

    def _store(self, update: ModelUpdate, reached: Offsets) -> None:
        if not self.reads_changelog:
            update.take_acknowledgements()
        if update.has_news or self.cannot_write:
            progress = update.progress(self._model.progress, reached)
            self._model.add(update.entries, update.settings, progress=progress, plans=update.plans)
            self.cannot_write = None
        self.next = dict(reached)

    def _take_unreadable(self, unreadable: Unreadable) -> None:
        """The other streams go on. This one's feed stops at what may be a record."""
        if not unreadable.may_be_a_record:
            self._reader.name_stray(unreadable)
        elif self._update.take_unread(unreadable.message, before=self._model.progress):
            log.error("%s", unreadable.with_remedy)

    def _search_for_updates(self, entries: list[Entry]) -> None:
        """A worker makes the topic before it gives the first record of a revision that needs it."""
        self._expects_updates |= any(each.record.revision >= Progress.since for each in entries)
        if self._expects_updates and time.monotonic() >= self._may_search_from:
            self._may_search_from = time.monotonic() + _SECONDS_BETWEEN_SEARCHES
            self._starting_again = True

    def stop(self) -> None:
        self._stopping.set()
        self.join(timeout=5)
