"""The gateway's own server and read model, filled with what the engine records. For all that does not turn on Kafka."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock
from urllib.parse import urlsplit

from processor.cluster.connection import Connection
from processor.engine.core import Engine
from processor.gateway import backend
from processor.gateway.lag_monitor import Lag
from processor.gateway.model.packing import Entry, pack
from processor.gateway.model.read_model import ModelProgress, ReadModel
from processor.gateway.model.states import find, load
from processor.gateway.model_update import ModelUpdate
from processor.gateway.server import serving
from processor.wire.event_codec import decode_event
from processor.wire.partitioner import partition_for
from tests.support.engine import as_bytes
from tests.support.http import Caller

PARTITIONS = 4
PUBLISHED_AT = 1_750_000_000_000


def fill(model, script, with_changelog=True, published_at=PUBLISHED_AT):
    engine, update = Engine(), ModelUpdate()
    for offset, data in enumerate(map(as_bytes, script)):
        event = decode_event(data)
        partition = partition_for(event.stream, PARTITIONS)
        for record in engine.handle(event, data or b"", partition, offset):
            update.entries.append(Entry(record, pack(record), partition, len(update.entries), published_at))
    for key, value in engine.take_changes().items() if with_changelog else ():
        update.take_state(SimpleNamespace(key=lambda key=key: key, value=lambda value=value: value))
    model.add(update.entries, update.settings, progress=update.progress(ModelProgress(), {}), plans=update.plans)
    while not model.is_summarised.is_set():
        model.summarise()


def state_after(script, with_changelog=True, experiment_id="a"):
    model = ReadModel()
    try:
        fill(model, script, with_changelog)
        return find(model.database.quick, "s", experiment_id)
    finally:
        model.database.close()


def states_after(script):
    model = ReadModel()
    fill(model, script)
    ids = [row_id for (row_id,) in model.database.quick.execute("SELECT id FROM experiments")]
    states = [state for row_id in ids for state in load(model.database.quick, [row_id], with_plans=True)]
    model.database.close()
    return states


def _idle_thread(**attributes):
    return SimpleNamespace(start=lambda: None, stop=lambda: None, is_alive=lambda: True, **attributes)


@contextmanager
def recorded_gateway(script, **how):
    """A caller of a gateway that cannot write, and has read all that the script causes."""
    connection, caught_up = Connection(), Lag()
    caught_up.current_as_of = float("inf")
    cluster = SimpleNamespace(connection=connection, topics=connection.topics, wait_for=lambda *_, **__: PARTITIONS)
    without_kafka = {
        "Cluster": lambda _: cluster,
        "Follower": lambda *_, **__: _idle_thread(
            problem=None,
            cannot_write=None,
            generation=0,
            partitions=PARTITIONS,
            updates="readable",
            reads_changelog=how.get("with_changelog", True),
        ),
        "LagMonitor": lambda *_: _idle_thread(kafka_answers=True, model=caught_up, workers=Lag()),
        "WorkerPresence": lambda _: _idle_thread(any_runs=True),
    }
    with (
        mock.patch.multiple(backend, **without_kafka),
        serving(cluster, backend.GatewayOptions(writes=False)) as served,
    ):
        fill(served.backend.model, script, **how)
        caller = Caller(urlsplit(served.address).port)
        caller.model = served.backend.model
        yield caller
    served.backend.model.database.close()
