"""Records what this version stores, for later versions to open: python -m tests.support.record_release 0.1"""

import base64
import gzip
import json
import shutil
import sys
import tempfile
from pathlib import Path

from processor.cluster.broker import Broker
from processor.procedures.catalogue import CATALOGUE
from tests.support.engine import FIXTURES, ROOT, decisions
from tests.support.scripts import AWKWARD, awkward_events, rule_script, weave
from tests.support.site import Site


def listed(site, topic):
    rows = ((each.partition(), each.key(), each.value()) for each in site.messages(topic))
    return [[number, *(each and base64.b64encode(each).decode() for each in pair)] for number, *pair in rows]


def record(folder, scratch):
    small = [name for name in AWKWARD if name not in ("limits", "oversized settings")]
    script = weave([*map(awkward_events, small), *(rule_script(name, 0, 15) for name in CATALOGUE)])
    with Broker(scratch) as broker, Site(broker.address, scratch, partitions=2) as site:
        site.worker()
        site.send(script[: 2 * len(script) // 3])
        site.settle()
        stored = {name: listed(site, topic) for name, topic in vars(site.topics).items()}
        site.send(script[2 * len(script) // 3 :])
        site.settle()
        read = [sum(row[0] == number for row in stored["events"]) for number in range(2)]
        events = listed(site, site.topics.events)
        stored["later events"] = [row for n in range(2) for row in [row for row in events if row[0] == n][read[n] :]]
        stored["all outcomes"] = sorted(
            [each.stream, each.experiment_id, each.outcome] for each in decisions(site.records())
        )
    shutil.copytree(ROOT / "schemas", folder / "schemas", dirs_exist_ok=True)
    (folder / "topics.json.gz").write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(FIXTURES / f"release-{sys.argv[1]}", Path(scratch))
