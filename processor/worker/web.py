"""/healthz, /readyz and /metrics, served by the parent so that they answer while a process restarts or hangs."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from processor.common.errors import FdrstreamError
from processor.worker.supervisor import ChildProcess


class _Gathered(Collector):
    def __init__(self, children: list[ChildProcess]) -> None:
        self._children = children

    def collect(self) -> Iterator[Metric]:
        ready = GaugeMetricFamily("fdrstream_ready", "1 while the process serves its partitions", labels=["process"])
        stalled = GaugeMetricFamily("fdrstream_stalled", "1 while its work makes no progress", labels=["process"])
        restarts = CounterMetricFamily("fdrstream_restarts", "Times that it was started again", labels=["process"])
        families: dict[str, Metric] = {}
        for number, child in enumerate(self._children):
            ready.add_metric([str(number)], child.ready)
            stalled.add_metric([str(number)], child.stalled)
            restarts.add_metric([str(number)], child.restarts)
            for family in child.report.metrics:
                metric = families.setdefault(family.name, Metric(family.name, family.documentation, family.type))
                for name, labels, value in family.samples:
                    metric.add_sample(name, labels | {"process": str(number)}, value)
        yield from (ready, stalled, restarts, *families.values())


def _lines(lines: list[str]) -> bytes:
    return "".join(f"{line}\n" for line in dict.fromkeys(lines)).encode()


def _answer(path: str, children: list[ChildProcess]) -> tuple[int, bytes]:
    if path == "/metrics":
        return 200, generate_latest(_Gathered(children))
    if path == "/healthz":
        problems = [problem for child in children if (problem := child.sickness)]
        return (503, _lines(problems)) if problems else (200, b"ok\n")
    if path == "/readyz":
        problems = [child.problem for child in children if not child.ready]
        return (503, _lines(["not ready", *problems])) if problems else (200, b"ready\n")
    return 404, b"this port serves /healthz, /readyz and /metrics\n"


@contextmanager
def serving(host: str, port: int, children: list[ChildProcess]) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            status, body = _answer(path, children)
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST if path == "/metrics" else "text/plain; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Probes come every few seconds."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            """A prober that hangs up is no news."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise FdrstreamError(
            f"cannot serve on {host}:{port} ({error.strerror}); choose another --web-port, or 0"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
