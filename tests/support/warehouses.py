"""Real databases, each reached only through its own command line, as a scheduled job would."""

import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from glob import glob
from pathlib import Path

import pytest

from tests.support.deployment import eventually

PROGRAMS = str(Path(sys.executable).parent)


@contextmanager
def duckdb(folder):
    """A function that runs SQL, and the variables that a command needs. The database is in `folder`."""

    def execute(sql):
        subprocess.run([f"{PROGRAMS}/duckdb", "-bail", folder / "warehouse.duckdb"], input=sql, text=True, check=True)

    yield execute, {"PATH": f"{PROGRAMS}:{os.environ['PATH']}"}


@contextmanager
def postgresql(folder):
    """The same for a server of its own, which listens on no port."""
    path = ":".join([PROGRAMS, *sorted(glob("/usr/lib/postgresql/*/bin"), reverse=True), os.environ["PATH"]])
    if not shutil.which("initdb", path=path):
        pytest.skip("install PostgreSQL, as with `apt-get install postgresql`")
    owner = pwd.getpwnam("nobody").pw_uid if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as home:  # A socket's path must be short.
        os.chown(home, owner or -1, -1)
        variables = {"PATH": path, "PGHOST": home, "PGUSER": "analyst", "PGDATABASE": "postgres"}
        as_owner = {"user": owner, "cwd": home, "env": variables}
        subprocess.run(["initdb", "--no-sync", "-U", "analyst", "-A", "trust", "data"], check=True, **as_owner)
        with subprocess.Popen(["postgres", "-D", "data", "-k", home, "-h", "", "-F"], **as_owner) as server:
            try:
                eventually(lambda: subprocess.run(["pg_isready", "-q"], env=variables).returncode == 0)

                def execute(sql):
                    subprocess.run(
                        ["psql", "-q", "-v", "ON_ERROR_STOP=1"], input=sql, text=True, check=True, env=variables
                    )

                yield execute, variables
            finally:
                server.terminate()
