"""The system's nginx, on loopback and in a folder of its own."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.deployment import eventually

_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, port, site):
    """`site` is what a file in conf.d would hold."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        pytest.skip("install nginx, as with `apt-get install nginx`")
    temporary = "".join(f"{name}_temp_path {folder}/{name};" for name in _TEMPORARY)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {temporary}\n{site}\n}}"
    )
    errors = folder / "errors"
    with subprocess.Popen([program, "-c", folder / "nginx.conf", "-e", errors]) as process:
        try:
            eventually(lambda: process.poll() is not None or _listens(port))
            assert process.poll() is None, errors.read_text()
            yield
        finally:
            process.kill()
