"""A network between clients and a broker that cuts connections, or drops them and tells neither end."""

import asyncio
import threading
import time
from contextlib import suppress
from math import inf

from processor.embedded.kafka_process import free_port


def behind_a_proxy():
    """A broker's own port and settings, and the two ports for a proxy. Clients that enter by it stay behind it."""
    inside, outside, front, controller = (free_port() for _ in range(4))
    settings = {
        "listeners": f"PLAINTEXT://127.0.0.1:{inside},OUT://127.0.0.1:{outside},CONTROLLER://127.0.0.1:{controller}",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{inside},OUT://127.0.0.1:{front}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,OUT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "controller.quorum.voters": f"1@127.0.0.1:{controller}",
    }
    return inside, settings, (front, outside)


class SilentProxy:
    def __init__(self, port, target_port, idle_seconds=inf):
        self._port = port
        self.address = f"127.0.0.1:{port}"
        self._target_port = target_port
        self._idle_seconds = idle_seconds
        self.swallowed = 0
        self._writers = set()
        self._held_until = 0.0
        self._lost_before = 0.0

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", self._port))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception):
        async def stop():
            self._server.close()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def cut(self):
        """Reset every open connection."""

        def reset():
            for writer in self._writers:
                writer.transport.abort()

        self._loop.call_soon_threadsafe(reset)

    def hold(self, seconds):
        """Nothing passes for this long. What was sent meanwhile arrives late."""
        self._held_until = time.monotonic() + seconds

    def lose(self):
        """Nothing passes on the connections that are open now, ever again."""
        self._lost_before = time.monotonic()

    async def _serve(self, client_reader, client_writer):
        opened_at = used_at = time.monotonic()

        async def relay(reader, writer):
            nonlocal used_at
            self._writers.add(writer)
            try:
                while data := await reader.read(65_536):
                    if (delay := self._held_until - time.monotonic()) > 0:
                        await asyncio.sleep(delay)
                    if opened_at < self._lost_before or time.monotonic() - used_at > self._idle_seconds:
                        self.swallowed += 1
                    else:
                        used_at = time.monotonic()
                        writer.write(data)
            finally:
                self._writers.discard(writer)
                writer.close()

        try:
            target_reader, target_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        except OSError:
            client_writer.close()
            return
        both = (relay(client_reader, target_writer), relay(target_reader, client_writer))
        with suppress(asyncio.CancelledError):  # Python 3.11 logs a handler that ends so.
            await asyncio.gather(*both, return_exceptions=True)
