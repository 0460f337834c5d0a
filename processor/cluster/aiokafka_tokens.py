"""OAuth tokens, as aiokafka asks for them."""

import asyncio
import logging
from collections.abc import Callable
from typing import Final

from aiokafka.abc import AbstractTokenProvider

from processor.cluster.oauth import Token
from processor.common.errors import FdrstreamError

log: Final = logging.getLogger("fdrstream")


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, fetch: Callable[[], Token], extensions: dict[str, str]) -> None:
        self._fetch = fetch
        self._extensions = extensions

    async def token(self) -> str:
        try:
            return (await asyncio.to_thread(self._fetch)).value
        except FdrstreamError as error:
            log.warning("%s", error)
            await asyncio.sleep(1)
            raise ConnectionError(str(error)) from None  # After this kind of error, aiokafka tries again.

    def extensions(self) -> dict[str, str]:
        return self._extensions
