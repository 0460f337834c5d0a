"""The parent: starts worker processes, restarts them with back-off, and speaks for them."""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import IO, Final, Self

from msgspec import DecodeError, json, structs

from processor.common.child_processes import die_with_parent, stop_process
from processor.common.errors import FdrstreamError, Unavailable
from processor.worker.logs import log
from processor.worker.protocol import Report, WorkerOptions

# -P keeps a `processor` folder in the working directory from being taken for this package.
COMMAND: Final = [sys.executable, "-P", "-m", "processor.worker.process"]
FIRST_BACKOFF = 0.2
LONGEST_BACKOFF = 8.0
STABLE_SECONDS: Final = 10.0
LEAST_PATIENCE: Final = 30.0
CRASH_LOOP: Final = 3  # Ends in a row with no outside cause, and no stable run between them.


def _environment() -> dict[str, str]:
    """Without what Faust reads as it is imported. A Kubernetes service named faust-web sets FAUST_WEB_PORT to a URL."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("FAUST_", "F_"))}


class ChildProcess:
    """One worker process, and its successors."""

    def __init__(self, options: WorkerOptions) -> None:
        self._options = options
        self._patience = max(options.stall_timeout, LEAST_PATIENCE)
        self.process: subprocess.Popen[bytes] | None = None
        self.report = Report()
        self.restarts = 0
        self._crashes = 0
        self._last_words: str | None = None
        self._member: str | None = None
        self._ready_since: float | None = None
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
    def stalled(self) -> bool:
        idle = time.monotonic() - self._worked_at > self._patience
        return self.report.stalled or idle or self.sickness is not None

    @property
    def problem(self) -> str:
        """Why it is not ready."""
        starting = "it is joining the group, or recovering its state"
        return self.sickness or self.report.problem or (None if self.report.working else self._last_words) or starting

    @property
    def sickness(self) -> str | None:
        """What is wrong with the process itself. An outage is not, since killing the worker would fix nothing."""
        if self._crashes >= CRASH_LOOP:
            return f"worker processes have crashed {self._crashes} times in a row: {self._last_words}"
        if self.report.metrics and time.monotonic() - self._heard_at > self._patience:
            return f"a worker process has not responded for {self._patience:g} s"
        return self.report.problem if self.report.stuck else None

    def _start(self) -> None:
        self.process = subprocess.Popen(
            COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_environment(), preexec_fn=die_with_parent()
        )
        assert self.process.stdin and self.process.stdout
        with suppress(BrokenPipeError):
            self.process.stdin.write(json.encode(structs.replace(self._options, predecessor=self._member)) + b"\n")
            self.process.stdin.flush()
        self._started_at = time.monotonic()
        self._heard_at = self._started_at
        self._listener = threading.Thread(target=self._listen, args=(self.process.stdout,), daemon=True)
        self._listener.start()

    def _listen(self, reports: IO[bytes]) -> None:
        with reports:
            for line in reports:
                with suppress(DecodeError):  # A process that is killed can leave half a line.
                    if not self.report.last:
                        self.report = json.decode(line, type=Report)
                        self._heard_at = time.monotonic()
                        self._member = self.report.member or self._member
                if self.report.working:
                    self._note_work()

    def _note_work(self) -> None:
        self._worked_at = self._heard_at
        if self.report.ready or self.report.paused or self.report.stalled:  # It is past its recovery.
            self._ready_since = self._ready_since or self._heard_at
            if self._heard_at - self._ready_since > STABLE_SECONDS:
                self._crashes = 0
                self._last_words = None

    def poll(self) -> None:
        """Raises if the process stopped for a cause that a restart cannot fix."""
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
            self._crashes = 0 if self.report.outage else self._crashes + 1
            self._last_words = self.report.problem or f"a worker process ended with status {status}"
            self._ready_since = None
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
        if os.name == "nt":
            raise FdrstreamError(
                "a worker needs POSIX signals, which Windows lacks; run it under WSL, or in a container"
            )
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

    def raise_if_stalled(self) -> None:
        """For a command that waits for the workers to finish."""
        for child in self.children:
            if child.stalled or child.report.paused:
                raise Unavailable(child.problem)
