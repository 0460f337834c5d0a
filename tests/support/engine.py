"""Events as their JSON form, and the engine alone."""

import json
from pathlib import Path

from processor.common.revisions import REVISION
from processor.engine.core import Engine, apply_changes
from processor.engine.records import Decision, LevelAssigned, Notice, Progress
from processor.wire.event_codec import decode_event
from processor.wire.partitioner import partition_for

FIXTURES = Path(__file__).parent.parent / "fixtures"
ROOT = FIXTURES.parent.parent
EXAMPLE_GAMMA = [1 / (t * (t + 1)) for t in range(1, 30)]


def configure(procedure="ledger", alpha=0.05, params=None, stream="s"):
    return {
        "type": "stream-configured",
        "stream": stream,
        "procedure": procedure,
        "alpha": alpha,
        "params": params or {},
    }


def start(experiment_id, stream="s", **fields):
    return {"type": "experiment-started", "stream": stream, "experiment_id": experiment_id, **fields}


def finish(experiment_id, p_value=None, stream="s", **fields):
    return {
        "type": "experiment-finished",
        "stream": stream,
        "experiment_id": experiment_id,
        "p_value": p_value,
        **fields,
    }


def abandon(experiment_id, stream="s", **fields):
    return {"type": "experiment-abandoned", "stream": stream, "experiment_id": experiment_id, **fields}


def observe(experiment_id, count, difference, variance=1.0, stream="s", **fields):
    arms = {
        "control": {"count": count, "mean": 0.0, "variance": variance},
        "treatment": {"count": count, "mean": difference, "variance": variance},
    }
    return {"type": "experiment-observed", "stream": stream, "experiment_id": experiment_id, **arms, **fields}


def serial(p_values, stream="s"):
    return [event for n, p in enumerate(p_values, 1) for event in (start(n, stream), finish(n, p, stream))]


def as_bytes(event):
    return json.dumps(event).encode() if isinstance(event, dict) else event


def play(script, restart_after=lambda place: False, partitions=1, revision=REVISION, with_updates=False):
    """The records, with the partitions and offsets that new topics would give."""
    engine, records, offsets = Engine(), [], [0] * partitions
    for place, data in enumerate(map(as_bytes, script)):
        event = decode_event(data, revision=revision)
        partition = partition_for(event.stream, partitions)
        records += engine.handle(event, data or b"", partition, offsets[partition])
        offsets[partition] += 1
        if restart_after(place):
            apply_changes(engine.store, engine.take_changes())
            engine = Engine(engine.store)
    return [each for each in records if with_updates or not isinstance(each, Progress)]


def updates(script, **how):
    return [record for record in play(script, with_updates=True, **how) if isinstance(record, Progress)]


def levels(records):
    return [record for record in records if isinstance(record, LevelAssigned)]


def decisions(records):
    return [record for record in records if isinstance(record, Decision)]


def notices(records):
    return [record for record in records if isinstance(record, Notice)]


def final_levels(records):
    return [decision.level for decision in sorted(decisions(records), key=lambda decision: decision.index)]


def discoveries(records):
    return sorted(decision.index for decision in decisions(records) if decision.outcome == "discovery")


def gist(record):
    return record.code if isinstance(record, Notice) else getattr(record, "outcome", "level")
