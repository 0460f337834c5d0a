"""What is stored for a stream. Fields may be added at the end, with a default, and never moved."""

from typing import Any, Final

from msgspec import Struct

from processor.common.revisions import (
    FIRST_REVISION,
    REVISION,
    REVISIONS,
)
from processor.common.store import Changes, Read, StreamStore, pack, pack_as_newest, unpack
from processor.engine.events import Abandonment, Look
from processor.engine.records import Interval
from processor.inference.advice import CONTINUE
from processor.inference.analysis import Analysis
from processor.inference.results import Result
from processor.inference.stopping import Standing
from processor.inference.traffic import Counts
from processor.procedures.catalogue import CATALOGUE, Settings, resolve_settings
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import Test, TieBreaker, Verdict

DEFAULT_SETTINGS: Final = resolve_settings()
# No UTF-8 text holds this byte, so one stream's keys can never be another's.
KEY_SEPARATOR: Final = b"\xff"


class Counters(Struct, array_like=True):
    """A stream's running totals, and in `rule` its rule's saved attributes. Stored under the key `head`."""

    seq: int = 0
    started: int = 0
    discoveries: int = 0
    charged: float = 0.0
    level_sum: float = 0.0
    held: int = 0
    configured: bool = False
    configuration_refused: bool = False
    retests_queued: int = 0
    retests_due: int = 0
    retests_started: int = 0
    rule: dict[str, Any] | None = None
    waiting_bytes: int = 0
    held_bytes: int = 0
    do_no_harm: bool = False  # The kind of all its tests, which its first start fixes.


class Watch(Struct, array_like=True, gc=False):
    """What a running planned test's next look needs of the earlier ones."""

    looks: int = 0
    standings: dict[str, Standing] = {}
    advice: str = CONTINUE
    harmful: list[str] = []
    usable_look: Look | None = None  # The latest, if the row's own look is a later one that was not usable.


class Actors(Struct, omit_defaults=True, gc=False):
    """Who sent an experiment's start and its end. No record has them, so that earlier releases can read them all."""

    started_by: str | None = None
    finished_by: str | None = None


class Row(Struct, array_like=True, omit_defaults=True, gc=False):
    """One experiment, kept for ever so that a late repeat is recognised. A row with no `test` holds an early result."""

    design: Design | None = None
    test: Test | None = None
    evidence: Evidence | None = None
    ended_at: int | None = None
    outcome: str | None = None
    p_value: float | None = None
    threshold: float | None = None
    abandonment: Abandonment | None = None
    held: bool = False
    look: Look | None = None
    interval: Interval | None = None
    retest_of: str | None = None
    revision: int = FIRST_REVISION  # That of its start, and until then that of its early result.
    analysis: Analysis | None = None  # Of a planned experiment's results, or of its latest usable look.
    best_analysis: Analysis | None = None  # Of an earlier look, if that one gave `p_value`.
    first_counts: Counts | None = None  # At the first usable look.
    watch: Watch | None = None
    look_digests: bytes = b""  # Of the latest looks, so that a late copy of one is known.
    actors: Actors | None = None
    looks_taken: int = 0  # Its `progress` records, once there is no `watch` to count them.
    corrections: list[bytes] | None = None  # A digest of each one's result. The other fields say what stands.
    first_end: bytes | None = None  # The same for the end that was corrected. Empty if a look had ended the test.
    forgotten_digests: bytes = b""  # Of the looks that a correction has forgotten.

    @property
    def latest_results(self) -> list[Result]:
        return (self.evidence and self.evidence.results) or (self.look and self.look.results) or []

    def packed(self) -> bytes:
        design = self.design
        is_new = design and (design.margins or (design.sequential and design.sequential.max_count))
        return pack_as_newest(self) if is_new else pack(self)

    def take_verdict(self, verdict: Verdict) -> None:
        assert self.test
        self.test.level = verdict.level
        self.outcome = verdict.outcome
        self.threshold = verdict.threshold
        self.looks_taken = self.watch.looks if self.watch else self.looks_taken
        self.watch = None
        self.look_digests = b""
        if verdict.p_value is not None:
            self.p_value = verdict.p_value
        if verdict.interval:
            self.interval = Interval(*verdict.interval)


class Retest(Struct, array_like=True):
    experiment_id: str
    due: int


class StreamState:
    """A stream's stored keys, opened for use."""

    def __init__(self, name: str, read: Read, tie_breaker: TieBreaker | None) -> None:
        self.name = name
        self.revision = REVISION
        self._read = read
        self._tie_breaker = tie_breaker
        self._prefix = name.encode() + KEY_SEPARATOR
        counters = read(self._prefix + b"head")
        settings = read(self._prefix + b"settings")
        self.counters = unpack(counters, Counters) if counters else Counters()
        self._store = StreamStore(read, self._prefix)
        self.rows = self._store.stored_map("row", Row, packed=Row.packed)
        self.waiting = self._store.stored_map("waiting", str)  # The ids of ended tests with no verdict yet, by index.
        self.retests = self._store.stored_map("retest", Retest)
        self.adopt(unpack(settings, Settings) if settings else DEFAULT_SETTINGS)
        self._settings_saved = settings is not None
        if self.counters.rule is not None:
            self.rule.load(self.counters.rule)

    def adopt(self, settings: Settings) -> None:
        self.settings = settings
        self._settings_saved = False
        self._rule_store = StreamStore(self._read, self._prefix)
        self.rule = CATALOGUE[settings.procedure](settings.params, self._rule_store)
        self.rule.tie_breaker = self._tie_breaker
        self.answer_as(self.revision)

    def answer_as(self, revision: int) -> None:
        self.revision = revision
        self.rule.answer_as(REVISIONS[revision])

    def wealth(self) -> float | None:
        """The slack of the budget invariant, for a rule that keeps it."""
        if self.rule.budget is None:
            return None
        return self.rule.alpha * (self.counters.discoveries or 1) - self.counters.charged

    def save(self, changes: Changes) -> None:
        if self.counters.started:
            self.counters.rule = self.rule.dump()
        changes[self._prefix + b"head"] = pack(self.counters)
        if not self._settings_saved:
            changes[self._prefix + b"settings"] = pack(self.settings)
            self._settings_saved = True
        self._store.save(changes)
        self._rule_store.save(changes)
