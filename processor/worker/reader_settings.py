"""The connection, as aiokafka takes it. Faust reads with that library, and all else uses librdkafka."""

import asyncio
import ssl
from typing import Any

from aiokafka.abc import AbstractTokenProvider

from processor.cluster import client_settings
from processor.cluster.connection import Connection
from processor.errors import FdrstreamError
from processor.tls import trusting
from processor.worker.logs import log


class _Tokens(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def token(self) -> str:
        try:
            return (await asyncio.to_thread(self._connection.token)).value
        except FdrstreamError as error:
            log.warning("%s", error)
            await asyncio.sleep(1)
            raise ConnectionError(str(error)) from None  # After this kind of error, aiokafka tries again.

    def extensions(self) -> dict[str, str]:
        return self._connection.token_extensions


def _tls(connection: Connection) -> ssl.SSLContext:
    context = trusting(connection.ssl_ca)
    if connection.ssl_cert:
        context.load_cert_chain(connection.ssl_cert, connection.ssl_key, connection.ssl_key_password or "")
    if connection.client_settings.get("ssl.endpoint.identification.algorithm") == "none":
        context.check_hostname = False
    return context


def reader_settings(connection: Connection) -> dict[str, Any]:
    return {
        "bootstrap_servers": [address.strip() for address in connection.brokers.split(",")],
        "client_id": "fdrstream",
        "security_protocol": connection.security_protocol,
        "ssl_context": _tls(connection) if connection.uses_tls else None,
        "sasl_mechanism": connection.sasl_mechanism,
        "sasl_plain_username": connection.sasl_username,
        "sasl_plain_password": connection.sasl_password,
        "sasl_oauth_token_provider": _Tokens(connection) if connection.uses_oauth else None,
        **client_settings.for_aiokafka({**client_settings.DEFAULTS, **connection.client_settings}),
    }
