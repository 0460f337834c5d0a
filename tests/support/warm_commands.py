"""Runs the command in a fork of a process that has imported its modules, which is most of a short command's time.

Each run still has a process, an environment and streams of its own. `make thorough` starts every command afresh.
"""

import gc
import importlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_PRELOADED = ("cli", "api.client", "audit.verify", "connectors.poller", "history.reader", "study.comparison")
_idle_servers = queue.SimpleQueue()


def run_warm(arguments, environment, more_environment, stdin_text, cwd, timeout):
    try:
        server = _idle_servers.get_nowait()
    except queue.Empty:
        server = subprocess.Popen(
            [sys.executable, "-P", __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
        )
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdin", "stdout", "stderr")]
        streams[0].write_text(stdin_text or "")
        request = [arguments, more_environment, str(cwd or Path.cwd()), list(map(str, streams)), timeout]
        print(json.dumps(request), file=server.stdin, flush=True)
        status = int(server.stdout.readline())
        _idle_servers.put(server)
        if status == -signal.SIGALRM:
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, status, streams[1].read_text(), streams[2].read_text())


def _become_the_command(arguments, more_environment, cwd, streams, timeout):
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT if number else os.O_RDONLY), number)
    os.environ.update(more_environment)
    os.chdir(cwd)
    signal.alarm(timeout)
    sys.argv[1:] = arguments
    sys.modules["processor.cli"].main()


def _serve():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Threads do not survive a fork.
    for module in _PRELOADED:
        importlib.import_module(f"processor.{module}")
    gc.freeze()
    for line in open(os.dup(0)):  # noqa: SIM115
        if not (child := os.fork()):
            _become_the_command(*json.loads(line))
        os.write(1, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    _serve()
