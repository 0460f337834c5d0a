"""Every metric. The parent adds the label `process`."""

from collections import Counter as Tally
from collections.abc import Sequence
from threading import Lock
from typing import Final

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from processor.engine.records import NOTICE_CODES, Decision, LevelAssigned, Record
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY, NO_DISCOVERY
from processor.worker.protocol import Family

MAX_STREAM_SERIES: Final = 200
_SECONDS: Final = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

_ALL: Final = CollectorRegistry()
EVENTS: Final = Counter("fdrstream_events", "Inputs committed, forwarded ones included", registry=_ALL)
FORWARDED: Final = Counter("fdrstream_forwarded_events", "Inputs that came on the wrong partition", registry=_ALL)
LEVELS: Final = Counter("fdrstream_levels", "Levels published", registry=_ALL)
DECISIONS: Final = Counter("fdrstream_decisions", "Decisions published", ["outcome"], registry=_ALL)
NOTICES: Final = Counter("fdrstream_notices", "Notices published", ["code"], registry=_ALL)
COMMIT_TIME: Final = Histogram("fdrstream_commit_seconds", "Time for one transaction", buckets=_SECONDS, registry=_ALL)
LAG: Final = Gauge("fdrstream_lag", "Input offsets not yet committed", ["partition"], registry=_ALL)
STATE_KEYS: Final = Gauge("fdrstream_state_keys", "Keys in the state", ["partition"], registry=_ALL)
RECOVERY_TIME: Final = Gauge("fdrstream_recovery_seconds", "Time from the last assignment until ready", registry=_ALL)
RECOVERED: Final = Counter("fdrstream_recovered_records", "Changelog records read in recovery", registry=_ALL)
WEALTH: Final = Gauge("fdrstream_stream_wealth", "A recently active stream's unspent budget", ["stream"], registry=_ALL)
LAST_LEVEL: Final = Gauge(
    "fdrstream_stream_level", "A recently active stream's latest level", ["stream"], registry=_ALL
)

for _outcome in (DISCOVERY, NO_DISCOVERY, ABANDONED, ABSTAINED):
    DECISIONS.labels(_outcome)
for _code in NOTICE_CODES:
    NOTICES.labels(_code)

_lock: Final = Lock()
# The most recently active streams, oldest first, each with its partition, wealth and latest level.
_streams: Final[dict[str, tuple[int, float | None, float | None]]] = {}


def count_commit(events: int, forwarded: int, records: Sequence[Record], seconds: float) -> None:
    outcomes: Tally[str] = Tally()
    latest: dict[str, LevelAssigned | Decision] = {}
    levels: dict[str, float] = {}
    notices = 0
    for record in records:
        if type(record) is LevelAssigned:
            latest[record.stream] = record
            if record.level is not None:
                levels[record.stream] = record.level
        elif type(record) is Decision:
            latest[record.stream] = record
            outcomes[record.outcome] += 1
            if record.wealth is None and record.level is not None:
                levels[record.stream] = record.level
        else:
            notices += 1
            NOTICES.labels(record.code).inc()  # type: ignore[union-attr]
    for outcome, count in outcomes.items():
        DECISIONS.labels(outcome).inc(count)
    LEVELS.inc(len(records) - notices - outcomes.total())
    EVENTS.inc(events)
    FORWARDED.inc(forwarded)
    COMMIT_TIME.observe(seconds)
    with _lock:
        for stream, last in list(latest.items())[-MAX_STREAM_SERIES:]:
            earlier_level = _streams.pop(stream, (0, None, None))[2]
            _streams[stream] = (last.partition, last.wealth, levels.get(stream, earlier_level))
        for stream in list(_streams)[:-MAX_STREAM_SERIES]:
            del _streams[stream]


def snapshot(lags: dict[int, int], keys: dict[int, int]) -> list[Family]:
    """The metrics now. Series of partitions that have moved to another worker are dropped."""
    for gauge, values in ((LAG, lags), (STATE_KEYS, keys)):
        gauge.clear()
        for partition, value in values.items():
            gauge.labels(str(partition)).set(value)
    with _lock:
        streams = [(stream, *figures) for stream, figures in _streams.items() if figures[0] in keys]
    WEALTH.clear()
    LAST_LEVEL.clear()
    for stream, _, wealth, level in streams:
        for gauge, figure in ((WEALTH, wealth), (LAST_LEVEL, level)):
            if figure is not None:
                gauge.labels(stream).set(figure)
    return [
        Family(
            each.name, each.documentation, each.type, [s[:3] for s in each.samples if not s.name.endswith("_created")]
        )
        for each in _ALL.collect()
    ]
