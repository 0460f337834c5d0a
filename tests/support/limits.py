"""For each stated limit, a stream that stands at it and an input that passes it. Run one by its name."""

import json
import os
import resource
import subprocess
import sys
import time
from itertools import chain, count

from processor.common.memory import collect_rarely
from processor.engine.core import Engine
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import avro_encoder
from tests.support.engine import ROOT, as_bytes, configure, finish, gist, start

MEMORY_CAP = 10**9
LABELS = {"note": "x" * 2000}
ONE_OF_MANY = {"batch": "b", "batch_size": 100_000}


def _numbered(make):
    return (make(n) for n in count())


def _behind_an_unfinished_batch():
    yield configure("batch-bh")
    yield start("first", batch="first", batch_size=1)
    for n in count():
        yield start(n, batch=n // 20, batch_size=20)
        yield finish(n, 0.5)


def _waiting_for_discoveries():
    yield configure("online-bh", params={"bound": 10**6})
    yield from _numbered(start)


# Each goes on until an input is too large. The number is how many inputs are taken before that.
REFUSED = {
    "an event of 64 KiB": (lambda: [start("a", labels={"x": "y" * 65_536})], 0),
    "a message of 50 MB": (lambda: [bytes(50_000_000)], 0),
    "an id of 513 bytes": (lambda: [start("x" * 513)], 0),
    "65 labels": (lambda: [start("a", labels={str(n): "" for n in range(65)})], 0),
    "a plan of 257 comparisons": (lambda: [start("a", goals={str(n): "increase" for n in range(257)})], 0),
    "a batch of 100,001": (lambda: [configure("batch-bh"), start("a", batch="b", batch_size=100_001)], 1),
    "a lag of 10,001": (lambda: _numbered(lambda n: start(n, lag=n)), 10_001),
    "10,000 held results": (lambda: _numbered(lambda n: finish(n, 0.5)), 10_000),
    "32 MiB of held results": (
        lambda: chain([configure("rewarded-lord")], _numbered(lambda n: finish(n, 0.5, support=[0.5] * 10_000))),
        1 + 372,  # 32 MiB / (9 bytes × 10,000).
    ),
    "10,000 open batches": (
        lambda: chain([configure("batch-bh")], _numbered(lambda n: start(n, batch=n, batch_size=1))),
        1 + 10_000,
    ),
    "100,000 tests behind an unfinished batch": (_behind_an_unfinished_batch, 2 + 2 * 99_980),
    "100,000 undecided tests": (_waiting_for_discoveries, 1 + 100_000),
    "32 MiB of waiting labels": (
        lambda: chain([configure("batch-bh")], _numbered(lambda n: start(n, labels=LABELS, **ONE_OF_MANY))),
        1 + 16_336,  # 32 MiB / (2,004 + 50 bytes).
    ),
}


def _ending_with_the_first(name, tests, params=None, **fields):
    yield configure(name, params=params)
    yield from (start(n, **fields) for n in range(tests))
    yield from (finish(n, 0.5) for n in reversed(range(tests)))
    yield start("next", **fields | ({"batch": "next", "batch_size": 1} if fields else {}))


# The legal streams with the costliest single events.
COSTLY = {
    "a batch of 100,000 closes": lambda: _ending_with_the_first("batch-bh", 100_000, **ONE_OF_MANY),
    "a batch with 32 MiB of labels closes": lambda: _ending_with_the_first(
        "batch-bh", 16_000, batch="b", batch_size=16_000, labels=LABELS
    ),
    "addis-graph-uniform: the first of 49,999 ends last": lambda: _ending_with_the_first("addis-graph-uniform", 49_999),
    "20,000 retests fall due": lambda: _ending_with_the_first("lord++", 20_000, {"retest_after": 1}),
    "a bound of 10,000,000": lambda: [configure("lord++", params={"bound": 10**7}), start("a")],
}


def run(events):
    """Up to the first input that is too large. Gives the inputs taken, the last one's seconds, and the most seconds."""
    engine = Engine()
    encode = avro_encoder()
    most = 0.0
    for taken, data in enumerate(map(as_bytes, events)):
        began = time.perf_counter()
        records = engine.handle(decode_event(data), data)
        outputs = list(map(encode, records))
        if len(outputs) > 1 or taken % 1000 == 0:
            engine.save()
        seconds = time.perf_counter() - began
        most = max(most, seconds)
        if "too-large" in map(gist, records):
            return taken, seconds, most
    return None, seconds, most


def run_under_the_cap(name):
    command = [sys.executable, "-m", "tests.support.limits", name]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}))


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    collect_rarely()
    name = sys.argv[1]
    print(json.dumps(run(REFUSED[name][0]() if name in REFUSED else COSTLY[name]())))
