"""Every metric. The parent adds the label `process`."""

from collections.abc import Mapping
from threading import Lock
from typing import Final, NamedTuple, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric

from processor.engine.records import NOTICE_CODES
from processor.inference.advice import Advice
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY, NO_DISCOVERY
from processor.worker.batch import Fault
from processor.worker.protocol import Family
from processor.worker.tally import Tally

MAX_STREAM_SERIES: Final = 200
_SECONDS: Final = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

_ALL: Final = CollectorRegistry()
EVENTS: Final = Counter("fdrstream_events", "Inputs committed, forwarded ones included", registry=_ALL)
FORWARDED: Final = Counter("fdrstream_forwarded_events", "Inputs that came on the wrong partition", registry=_ALL)
LEVELS: Final = Counter("fdrstream_levels", "Levels published", registry=_ALL)
DECISIONS: Final = Counter("fdrstream_decisions", "Decisions published", ["outcome"], registry=_ALL)
NOTICES: Final = Counter("fdrstream_notices", "Notices published", ["code"], registry=_ALL)
ADVICE: Final = Counter("fdrstream_advice", "Looks that ended no test, by advice", ["advice"], registry=_ALL)
CORRECTIONS: Final = Counter("fdrstream_corrections", "Corrections published", registry=_ALL)
COMMIT_TIME: Final = Histogram("fdrstream_commit_seconds", "Time for one transaction", buckets=_SECONDS, registry=_ALL)
LAG: Final = Gauge("fdrstream_lag", "Input offsets not yet committed", ["partition"], registry=_ALL)
PAUSED: Final = Gauge(
    "fdrstream_paused", "1 while a partition waits at this input", ["partition", "stream", "offset"], registry=_ALL
)
STATE_KEYS: Final = Gauge("fdrstream_state_keys", "Keys in the state", ["partition"], registry=_ALL)
RECOVERY_TIME: Final = Gauge("fdrstream_recovery_seconds", "Time from the last assignment until ready", registry=_ALL)
RECOVERED: Final = Counter("fdrstream_recovered_records", "Changelog records read in recovery", registry=_ALL)

for _outcome in (DISCOVERY, NO_DISCOVERY, ABANDONED, ABSTAINED):
    DECISIONS.labels(_outcome)
for _code in NOTICE_CODES:
    NOTICES.labels(_code)
for _advice in get_args(Advice):
    ADVICE.labels(_advice)

_lock: Final = Lock()


class _StreamFigures(NamedTuple):
    partition: int
    wealth: float | None
    level: float | None


_streams: Final[dict[str, _StreamFigures]] = {}  # The most recently active, oldest first.


def count_commit(partition: int, events: int, forwarded: int, tally: Tally, seconds: float) -> None:
    for outcome, count in tally.outcomes.items():
        DECISIONS.labels(outcome).inc(count)
    for code, count in tally.notices.items():
        NOTICES.labels(code).inc(count)
    for advice, count in tally.advice.items():
        ADVICE.labels(advice).inc(count)
    LEVELS.inc(tally.levels)
    CORRECTIONS.inc(tally.corrections)
    EVENTS.inc(events)
    FORWARDED.inc(forwarded)
    COMMIT_TIME.observe(seconds)
    _remember_streams(partition, tally)


def _remember_streams(partition: int, tally: Tally) -> None:
    with _lock:
        for stream, wealth in list(tally.wealth.items())[-MAX_STREAM_SERIES:]:
            earlier = _streams.pop(stream, None)
            level = tally.level.get(stream, earlier.level if earlier else None)
            _streams[stream] = _StreamFigures(partition=partition, wealth=wealth, level=level)
        for stream in list(_streams)[:-MAX_STREAM_SERIES]:
            del _streams[stream]


def snapshot(lags: dict[int, int], keys: dict[int, int], faults: Mapping[int, Fault]) -> list[Family]:
    """The metrics now. Series of partitions that have moved to another worker are dropped."""
    with _lock:
        streams = {stream: figures for stream, figures in _streams.items() if figures.partition in keys}
    PAUSED.clear()
    for partition, fault in faults.items():
        PAUSED.labels(partition=str(partition), stream=fault.stream or "", offset=str(fault.offset)).set(1)
    _replace_series(LAG, lags)
    _replace_series(STATE_KEYS, keys)
    wealth = _stream_gauge(
        name="fdrstream_stream_wealth",
        documentation="A recently active stream's unspent budget",
        values={stream: figures.wealth for stream, figures in streams.items()},
    )
    level = _stream_gauge(
        name="fdrstream_stream_level",
        documentation="A recently active stream's latest level",
        values={stream: figures.level for stream, figures in streams.items()},
    )
    return [*map(_family_of, _ALL.collect()), wealth, level]


def _replace_series(gauge: Gauge, by_partition: Mapping[int, int]) -> None:
    gauge.clear()
    for partition, value in by_partition.items():
        gauge.labels(partition=str(partition)).set(value)


def _stream_gauge(name: str, documentation: str, values: Mapping[str, float | None]) -> Family:
    """Not a `Gauge`, which would build an object with its own lock for each of hundreds of series in every report."""
    samples = [(name, {"stream": stream}, value) for stream, value in values.items() if value is not None]
    return Family(name=name, documentation=documentation, type="gauge", samples=samples)


def _family_of(metric: Metric) -> Family:
    samples = [(each.name, each.labels, each.value) for each in metric.samples if not each.name.endswith("_created")]
    return Family(name=metric.name, documentation=metric.documentation, type=metric.type, samples=samples)
