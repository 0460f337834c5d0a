"""aiokafka beside a broker that takes connections and answers nothing.

It has one time-out for all requests, and one lock for connecting to all brokers. Here only the requests that wait for
a whole group get a long time-out, and a broker that did not answer is tried again in the background.
"""

import asyncio
from typing import Any, Final

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest

_SECONDS_FOR_A_SUSPECT: Final = 0.25
_send: Final = AIOKafkaConnection.send
_get_connection: Final = AIOKafkaClient._get_conn


async def _closing_on_time_out(connection: Any, answer: Any) -> Any:
    try:
        return await answer
    except TimeoutError:
        connection.close(reason=CloseReason.CONNECTION_TIMEOUT)  # Or each request for metadata would try it again.
        raise


def _connecting(client: Any, node: int, group: int) -> asyncio.Task[Any]:
    attempts: dict[tuple[int, int], asyncio.Task[Any]] = vars(client).setdefault("_attempts", {})
    if (node, group) not in attempts or attempts[node, group].done():
        attempts[node, group] = asyncio.create_task(_get_connection(client, node, group=group))
    return attempts[node, group]


async def _connection_to(client: Any, node: int, *, group: int = ConnectionGroup.DEFAULT) -> Any:
    """None if there is none yet. Every caller then asks for metadata, and tries again."""
    if (known := client._conns.get((node, group))) and known.connected():
        return known
    suspects: set[int] = vars(client).setdefault("_suspects", set())
    attempt = _connecting(client, node, group)
    await asyncio.wait([attempt], timeout=_SECONDS_FOR_A_SUSPECT if node in suspects else None)
    if attempt.done() and (connection := attempt.result()):
        suspects.discard(node)
        return connection
    suspects.add(node)
    client.force_metadata_update()
    return None


def outlast_silent_brokers(rebalance_seconds: float = 0.0) -> None:
    def send(connection: Any, request: Any, expect_response: bool = True) -> Any:
        usual = connection._request_timeout
        if isinstance(request, JoinGroupRequest | SyncGroupRequest):
            connection._request_timeout += rebalance_seconds
        try:
            return _closing_on_time_out(connection, _send(connection, request, expect_response))
        finally:
            connection._request_timeout = usual

    AIOKafkaConnection.send = send
    AIOKafkaClient._get_conn = _connection_to
    AIOKafkaClient._get_conn_lock = property(lambda client: asyncio.Lock())  # Each broker has one attempt at a time.
