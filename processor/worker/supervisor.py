"""The parent: starts worker processes, restarts them with back-off, and speaks for them."""

import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import IO, Final, Self

from msgspec import DecodeError, json

from processor.children import die_with_parent, stop_process
from processor.errors import FdrstreamError
from processor.worker.logs import log
from processor.worker.protocol import Report, WorkerOptions

# -P keeps a `processor` folder in the working directory from being taken for this package.
COMMAND: Final = [sys.executable, "-P", "-m", "processor.worker.process"]
FIRST_BACKOFF = 0.2
LONGEST_BACKOFF = 8.0
STABLE_SECONDS: Final = 10.0
LEAST_PATIENCE: Final = 30.0


class ChildProcess:
    """One worker process, and its successors."""

    def __init__(self, options: WorkerOptions) -> None:
        self._options = options
        self._patience = max(options.stall_timeout, LEAST_PATIENCE)
        self.process: subprocess.Popen[bytes] | None = None
        self.report = Report()
        self.restarts = 0
        now = time.monotonic()
        self._heard_at = now
        self._worked_at = now
        self._started_at = now
        self._restart_at = now
        self._backoff = FIRST_BACKOFF
        self._listener: threading.Thread | None = None

    @property
    def ready(self) -> bool:
        return self.report.ready and time.monotonic() - self._heard_at < 10

    @property
    def problem(self) -> str | None:
        if self.report.problem is None and time.monotonic() - self._worked_at > self._patience:
            return f"no worker process has been able to work for {self._patience:g} s; see the log"
        return self.report.problem

    def _start(self) -> None:
        self.process = subprocess.Popen(
            COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE, preexec_fn=die_with_parent()
        )
        assert self.process.stdin and self.process.stdout
        with suppress(BrokenPipeError):
            self.process.stdin.write(json.encode(self._options) + b"\n")
            self.process.stdin.flush()
        self._started_at = time.monotonic()
        self._heard_at = self._started_at
        self._listener = threading.Thread(target=self._listen, args=(self.process.stdout,), daemon=True)
        self._listener.start()

    def _listen(self, reports: IO[bytes]) -> None:
        with reports:
            for line in reports:
                with suppress(DecodeError):  # A process that is killed can leave half a line.
                    if not self.report.stop:
                        self.report = json.decode(line, type=Report)
                        self._heard_at = time.monotonic()
                if self.report.working:
                    self._worked_at = self._heard_at

    def poll(self) -> None:
        """Raises if the process stopped for a cause that a restart cannot mend."""
        now = time.monotonic()
        if self.process is None:
            if now >= self._restart_at:
                self._start()
        elif (status := self.process.poll()) is not None:
            self.stop()
            if self.report.stop:
                raise FdrstreamError(self.report.stop)
            stable = now - self._started_at > STABLE_SECONDS and self._worked_at > self._started_at
            self._backoff = FIRST_BACKOFF if stable else min(2 * self._backoff, LONGEST_BACKOFF)
            self.report = Report()
            self.restarts += 1
            self._restart_at = now + self._backoff
            log.warning("a worker process ended with status %d; starting another in %.1f s", status, self._backoff)
        elif now - self._heard_at > 2 * self._patience:
            log.error("worker process %d does not respond; killing it", self.process.pid)
            self.process.kill()

    def stop(self) -> None:
        if self.process and self.process.stdin and self._listener:
            stop_process(self.process, patience=8)
            with suppress(BrokenPipeError):
                self.process.stdin.close()
            self._listener.join()
        self.process = None


class Supervisor:
    def __init__(self, options: WorkerOptions, processes: int = 1) -> None:
        self.children = [ChildProcess(options) for _ in range(processes)]

    def __enter__(self) -> Self:
        self.poll()
        return self

    def __exit__(self, *exception: object) -> None:
        for child in self.children:
            if child.process:
                child.process.terminate()
        for child in self.children:
            child.stop()

    def poll(self) -> None:
        """Call this often, from the thread that entered."""
        for child in self.children:
            child.poll()
