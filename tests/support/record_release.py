"""Records what a release stores, for later ones to open: python -m tests.support.record_release COMMIT"""

import gzip
import io
import json
import shutil
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import fastavro

from processor.cluster.partitioner import partition_for
from processor.embedded.broker import free_port
from processor.procedures.catalogue import CATALOGUE
from processor.wire import schemas
from tests.support.deployment import Deployment, eventually
from tests.support.engine import FIXTURES, as_bytes, configure, decisions, finish, start
from tests.support.plans import rate_look
from tests.support.releases import Release, as_text
from tests.support.scripts import AWKWARD, awkward_events, rule_script, weave

PARTITIONS = 2
RARE = {"effect_scale": 0.002}


rare_look = partial(rate_look, stream="rare")


def in_the_newest_schema(event):
    schema, buffer = schemas.current(event["type"]), io.BytesIO()
    fastavro.schemaless_writer(buffer, fastavro.parse_schema(schema.schema), event)
    return schema.header + buffer.getvalue()


# Inputs that later revisions read or answer in another way.
BEFORE = [
    configure(stream="rare"),
    start("wrong", "rare", sequential=RARE),
    rare_look("wrong", (0, 500), (95, 9500)),
    start("no look", "rare", sequential=RARE),
    finish("no look", stream="rare"),
    start("ramped", "rare", sequential=RARE),
    rare_look("ramped", (95, 9500), (5, 500)),
    rare_look("ramped", (200, 20_000), (110, 11_000)),
    rare_look("ramped", (200, 19_000), (110, 12_000)),
    finish("ramped", stream="rare"),
    start("ignored plan", "rare", goals={"purchase": "increase"}, variants=["blue"], backfill=True),
    finish("ignored plan", 0.0001, "rare", results=[{"variant": "blue", "count": 9, "conversions": 1}]),
    start("ignored nonsense", "rare", goals=7, backfill="yes", sequential=RARE | {"expected_count": -1}),
    start("refused", "rare", goals={"purchase": "increase"}, sequential={"expected_count": 1000}),
    finish("refused", stream="rare", results=[{"variant": "treatment", "effect": 1.0, "standard_error": 0.1}]),
    in_the_newest_schema(start("unknown schema", "rare", goals={"purchase": "increase"})),
    start("still running", "rare", sequential=RARE),
    rare_look("still running", (2, 200), (38, 3800)),
    rare_look("ignored nonsense", (2, 200), (2, 200), results="in the attachment"),
]
AFTER = [rare_look("still running", (2, 2000), (400, 38_000)), finish("ignored nonsense", stream="rare")]
MISPLACED = start("a", "misplaced")


def listed(deployment, topic):
    return [[each.partition(), as_text(each.key()), as_text(each.value())] for each in deployment.messages(topic)]


@contextmanager
def running(release, folder):
    """The release's own embedded broker and worker."""
    port = free_port()
    with Deployment(f"127.0.0.1:{port}", folder, partitions=PARTITIONS, namespace="") as deployment:
        broker = deployment.spawn([*release.command, "broker", "--port", port, "--data", folder / "broker"])
        eventually(lambda: "ready" in broker.log)
        worker = deployment.spawn([*release.command, "worker", "--web-port", 0, "--partitions", PARTITIONS])
        yield deployment
        assert (worker.interrupt(), broker.interrupt()) == (0, 0)


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def record(commit, scratch):
    release, folder = Release(commit, scratch / "code"), FIXTURES / f"release-{commit}"
    shutil.copytree(release.folder / "schemas", folder / "schemas", dirs_exist_ok=True)
    small = [name for name in AWKWARD if name not in ("limits", "oversized settings")]
    script = weave([*map(awkward_events, small), *(rule_script(name, 0, 10) for name in CATALOGUE)])
    cut = 2 * len(script) // 3
    with running(release, scratch) as deployment:
        deployment.send([*script[:cut], *BEFORE])
        deployment.settle()
        stored = {name: listed(deployment, topic) for name, topic in vars(deployment.topics).items()}
        # Only the broker's own data can hold a forwarded event, whose header names an offset.
        deployment.write(deployment.topics.events, 1 - partition_for("misplaced", PARTITIONS), as_bytes(MISPLACED))
        eventually(lambda: any(each.stream == "misplaced" for each in deployment.records()))
    with tarfile.open(folder / "broker.tar.xz", "w:xz") as archive:
        archive.add(scratch / "broker" / "kafka", "kafka", filter=anonymous)
    with running(release, scratch) as deployment:
        read = {(each.partition(), each.offset()) for each in deployment.messages(deployment.topics.events)}
        deployment.send([*script[cut:], *AFTER])
        deployment.settle()
        stored["later events"] = [
            [each.partition(), as_text(each.key()), as_text(each.value())]
            for each in deployment.messages(deployment.topics.events)
            if (each.partition(), each.offset()) not in read
        ]
        stored["all decisions"] = listed(deployment, deployment.topics.decisions)
        stored["all outcomes"] = sorted(
            [each.stream, each.experiment_id, each.outcome] for each in decisions(deployment.records())
        )
    (folder / "topics.json.gz").write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(sys.argv[1], Path(scratch))
