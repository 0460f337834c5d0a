"""Records what a release stores, for later ones to open: python -m tests.support.record_release VERSION"""

import gzip
import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import fastavro

from processor.embedded.kafka_process import free_port
from processor.procedures.catalogue import CATALOGUE
from processor.wire import schemas
from processor.wire.partitioner import partition_for
from tests.support import plans, public_surface
from tests.support.deployment import Deployment, eventually
from tests.support.engine import FIXTURES, abandon, as_bytes, configure, decisions, finish, start
from tests.support.http import Caller, wait_for_records
from tests.support.plans import look, rate_look, three_arms, two_arms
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

# For the releases that have plans. The tests with looks are still running when the recording is made.
GUARDED_WITH_LOOKS = plans.GUARDED | {"sequential": {"expected_count": 20_000}, "traffic": plans.EVEN_TRAFFIC}
PLANS_BEFORE = [
    *(event for name in plans.WORKED for event in plans.worked_events(name)),
    *plans.experiment(plans.GUARDED, plans.SAME_ROUNDED_EFFECT, "same effect", "planned"),
    *plans.experiment(plans.ONE_GOAL, two_arms(2000, 2140), "near miss", "planned"),
    start("wins later", "planned", **plans.WITH_LOOKS),
    look("wins later", two_arms(500, 540, (5000, 5000)), "planned"),
    start("fades", "planned", **GUARDED_WITH_LOOKS),
    look("fades", three_arms(10_000, purchase=(1000, 1130, 1000), refund=(100, 100, 100)), "planned"),
    look("fades", three_arms(15_000, purchase=(1500, 1550, 1400), refund=(150, 150, 200)), "planned"),
    start("mismatched", "planned", **plans.WITH_LOOKS, traffic={"control": 1, "treatment": 1}),
    look("mismatched", two_arms(500, 540, (5000, 6000)), "planned"),
]
PLANS_AFTER = [
    look("wins later", two_arms(2000, 2300), "planned"),
    finish("fades", stream="planned"),
    abandon("mismatched", "planned", reason="the redirect lost users"),
]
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
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def write_json(path, value):
    path.write_bytes(gzip.compress(json.dumps(value).encode(), mtime=0))


def write_archive(path, folder, names):
    with tarfile.open(path, "w:xz") as archive:
        for name in names:
            archive.add(folder / name, name, filter=anonymous)


def record_surface(release, folder):
    printed = subprocess.check_output([*release.python, public_surface.__file__])
    write_json(folder / "surface.json.gz", json.loads(printed))


def record_gateway(release, deployment, folder):
    """Its folder once it has read everything, what it answers then, and a cursor in the middle of each list."""
    api, data = Caller(free_port()), deployment.folder / "gateway"
    gateway = deployment.spawn([*release.command, "gateway", "--port", api.port, "--data", data], api.port)
    gateway.wait_until_ready()
    wait_for_records(api, len(deployment.records()))
    answers = {"openapi": api.get("/v1/openapi.json").ok(), "lists": {}}
    for path in ("/v1/streams", "/v1/experiments", "/v1/decisions"):
        first = api.get(path, limit=20).ok()
        answers["lists"][path] = {"items": api.all_of(path), "cursor": first["next_cursor"], "before": first["items"]}
    answers["metrics"] = api.get("/metrics").text
    assert gateway.interrupt() == 0
    write_json(folder / "gateway.json.gz", answers)
    write_archive(folder / "gateway.tar.xz", data, sorted(path.name for path in data.iterdir()))


def record(version, scratch):
    release, folder = Release(version, scratch / "code"), FIXTURES / f"release-{version}"
    shutil.copytree(release.folder / "schemas", folder / "schemas", dirs_exist_ok=True)
    record_surface(release, folder)
    has_plans = release.revision >= 2  # They came together with the gateway.
    small = [name for name in AWKWARD if name not in ("limits", "oversized settings")]
    planned = [plans.planned_script(name, 0, 10) for name in ("ledger", "ledger-top-up", "addis", "batch-bh")]
    scripts = [*map(awkward_events, small), *(rule_script(name, 0, 10) for name in CATALOGUE)]
    script = weave(scripts + planned * has_plans)
    cut = 2 * len(script) // 3
    with running(release, scratch) as deployment:
        deployment.send([*script[:cut], *BEFORE, *PLANS_BEFORE * has_plans])
        deployment.settle()
        stored = {name: listed(deployment, topic) for name, topic in vars(deployment.topics).items()}
        # Only the broker's own data can hold a forwarded event, whose header names an offset.
        deployment.write(deployment.topics.events, 1 - partition_for("misplaced", PARTITIONS), as_bytes(MISPLACED))
        eventually(lambda: any(each.stream == "misplaced" for each in deployment.records()))
        if has_plans:
            record_gateway(release, deployment, folder)
    write_archive(folder / "broker.tar.xz", scratch / "broker", ["kafka"])
    with running(release, scratch) as deployment:
        read = {(each.partition(), each.offset()) for each in deployment.messages(deployment.topics.events)}
        deployment.send([*script[cut:], *AFTER, *PLANS_AFTER * has_plans])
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
    write_json(folder / "topics.json.gz", stored)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(sys.argv[1], Path(scratch))
