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

COMMITS = {"0.1": "2d05e62", "0.2": "93b8991"}
FIRST_RELEASE, *_, LATEST_RELEASE = COMMITS
RECORDINGS = sorted(FIXTURES.glob("release-*"))


def unpack(archive, folder):
    with tarfile.open(fileobj=archive) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # It came with Python 3.11.4.
        files.extractall(folder)


class Release:
    """A version's code in a folder, or any commit's. It runs with this environment's libraries."""

    def __init__(self, version, folder):
        commit = COMMITS.get(version, version)
        archive = subprocess.check_output(["git", "archive", commit, "processor", "schemas"], cwd=ROOT)
        unpack(io.BytesIO(archive), folder)
        self.version = version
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
        self.stored = self.read("topics")

    @classmethod
    def of(cls, version):
        return cls(FIXTURES / f"release-{version}")

    def read(self, name):
        return json.loads(gzip.decompress((self.folder / f"{name}.json.gz").read_bytes()))

    def messages(self, name):
        """(partition, key, value) triples."""
        return [(partition, as_data(key), as_data(value)) for partition, key, value in self.stored[name]]

    def restore(self, deployment):
        for name in ("events", "levels", "decisions", "notices", "changelog"):
            deployment.restore(getattr(deployment.topics, name), self.messages(name))

    def unpack(self, name, folder):
        """The data folder of the `broker`, or of the `gateway` that had read all of it."""
        with (self.folder / f"{name}.tar.xz").open("rb") as archive:
            unpack(archive, folder)
        return folder
