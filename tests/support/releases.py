"""Released code, taken from git, and what it stored."""

import base64
import gzip
import io
import json
import subprocess
import sys
import tarfile
from functools import cached_property

from tests.support.engine import FIXTURES, ROOT

FIRST_RELEASE = "2d05e62"
RECORDINGS = sorted(FIXTURES.glob("release-*"))


def unpack(archive, folder):
    with tarfile.open(fileobj=archive) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # It came with Python 3.11.4.
        files.extractall(folder)


class Release:
    """A commit's code in a folder. It runs with this environment's libraries."""

    def __init__(self, commit, folder):
        archive = subprocess.check_output(["git", "archive", commit, "processor", "schemas"], cwd=ROOT)
        unpack(io.BytesIO(archive), folder)
        self.commit = commit
        self.folder = folder
        # -P keeps the working directory's own package from being found first.
        self.python = ["env", f"PYTHONPATH={folder}", sys.executable, "-P"]
        self.command = [*self.python, "-m", "processor"]

    @cached_property
    def revision(self):
        code = "from processor import Stream; print(Stream().start('a').record.revision)"
        return int(subprocess.check_output([*self.python, "-c", code]))


def as_text(data):
    return None if data is None else base64.b64encode(data).decode()


def as_data(text):
    return None if text is None else base64.b64decode(text)


class Recording:
    """What tests/support/record_release.py wrote."""

    def __init__(self, folder):
        self.folder = folder
        self.stored = json.loads(gzip.decompress((folder / "topics.json.gz").read_bytes()))

    def messages(self, name):
        """(partition, key, value) triples."""
        return [(partition, as_data(key), as_data(value)) for partition, key, value in self.stored[name]]

    def restore(self, deployment):
        for name in ("events", "levels", "decisions", "notices", "changelog"):
            deployment.restore(getattr(deployment.topics, name), self.messages(name))

    def unpack_broker(self, folder):
        with (self.folder / "broker.tar.xz").open("rb") as archive:
            unpack(archive, folder)
        return folder
