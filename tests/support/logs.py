"""Topics as a worker would have left them, written with no worker, so that a test can tamper with them."""

from processor.cluster.position import POSITION_KEY, Position
from processor.engine.core import Engine
from processor.engine.records import Decision, LevelAssigned, Notice, Progress
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import avro_encoder
from tests.support.engine import as_bytes


def state_after(script):
    engine = Engine()
    for event in script:
        engine.handle(decode_event(as_bytes(event)))
    engine.save()
    return engine.store


def store(deployment, script, records, state=None, encode=None):
    """One partition, on which `records` were published for `script`."""
    deployment.partitions = 1
    encode = encode or avro_encoder()
    state = state_after(script) if state is None else state
    deployment.restore(deployment.topics.events, [(0, None, as_bytes(event)) for event in script])
    for kind, topic in zip((LevelAssigned, Decision, Notice, Progress), deployment.topics.outputs, strict=True):
        deployment.restore(
            topic, [(0, each.stream and each.stream.encode(), encode(each)) for each in records if type(each) is kind]
        )
    position = Position(1).after(len(script) - 1, as_bytes(script[-1]), keys=len(state)) if script else Position(1)
    deployment.restore(deployment.topics.changelog, [(0, *each) for each in state.items()])
    deployment.restore(deployment.topics.changelog, [(0, POSITION_KEY, position.packed())])
