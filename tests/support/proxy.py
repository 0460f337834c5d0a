"""A load balancer that drops idle connections and tells neither end."""

import asyncio
import threading
import time


class SilentProxy:
    def __init__(self, port, target_port, idle_seconds):
        self._port = port
        self._target_port = target_port
        self._idle_seconds = idle_seconds
        self.swallowed = 0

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

    async def _serve(self, client_reader, client_writer):
        used_at = time.monotonic()

        async def relay(reader, writer):
            nonlocal used_at
            try:
                while data := await reader.read(65_536):
                    if time.monotonic() - used_at > self._idle_seconds:
                        self.swallowed += 1
                    else:
                        used_at = time.monotonic()
                        writer.write(data)
            finally:
                writer.close()

        try:
            target_reader, target_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        except OSError:
            client_writer.close()
            return
        both = (relay(client_reader, target_writer), relay(target_reader, client_writer))
        await asyncio.gather(*both, return_exceptions=True)
