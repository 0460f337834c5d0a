"""A stand-in for a broker that its controller has fenced: it still answers, and lists no brokers.

A real one does so for a moment after a long pause, which is too brief for a test to hit.
"""

import socketserver
import struct
import threading
from contextlib import suppress

METADATA, API_VERSIONS = 3, 18
UNKNOWN_TOPIC, UNSUPPORTED_VERSION = 3, 35


def _text(text):
    return struct.pack(">h", len(text)) + text


def _array(items):
    return struct.pack(">i", len(items)) + b"".join(items)


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(OSError):
            while size := self.rfile.read(4):
                request = self.rfile.read(int.from_bytes(size))
                key, version, correlation, client_bytes = struct.unpack_from(">hh4sh", request)
                body = self.versions(version) if key == API_VERSIONS else self.metadata(request[10 + client_bytes :])
                self.wfile.write(struct.pack(">i", 4 + len(body)) + correlation + body)

    def versions(self, version):
        known = [struct.pack(">hhh", METADATA, 4, 4), struct.pack(">hhh", API_VERSIONS, 0, 0)]
        return struct.pack(">h", UNSUPPORTED_VERSION if version else 0) + _array(known)

    def metadata(self, request):
        names, at = [], 4
        for _ in range(struct.unpack_from(">i", request)[0]):
            (size,) = struct.unpack_from(">h", request, at)
            names.append(request[at + 2 : at + 2 + size])
            at += 2 + size
        topics = [struct.pack(">h", UNKNOWN_TOPIC) + _text(name) + b"\0" + _array([]) for name in names]
        host, port = self.server.server_address
        self.server.answers += 1
        is_listed = self.server.answers <= self.server.fenced_after
        brokers = [struct.pack(">i", 1) + _text(host.encode()) + struct.pack(">ih", port, -1)] * is_listed
        return bytes(4) + _array(brokers) + _text(b"cluster") + struct.pack(">i", 1) + _array(topics)


class FencedBroker(socketserver.ThreadingTCPServer):
    """It lists itself in its first `fenced_after` answers."""

    daemon_threads = True

    def __init__(self, fenced_after):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.fenced_after = fenced_after
        self.answers = 0
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
