"""aiokafka beside a broker that takes connections and answers nothing.

It has one time-out for all requests, and one lock for connecting to all brokers. Here each request has a time-out that
suits it, a broker that did not answer is tried again in the background, and two are asked for the group's coordinator.
"""

import asyncio
import random
from typing import Any, Final

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.errors import KafkaError, NodeNotReadyError, for_code
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.group import HeartbeatRequest, JoinGroupRequest, SyncGroupRequest

_SECONDS_FOR_A_SUSPECT: Final = 0.25
_send: Final = AIOKafkaConnection.send
_get_connection: Final = AIOKafkaClient._get_conn
_session_seconds = 0.0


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


def _send_in_time(connection: Any, request: Any, expect_response: bool = True) -> Any:
    usual = connection._request_timeout
    if isinstance(request, JoinGroupRequest | SyncGroupRequest):
        connection._request_timeout += _session_seconds  # They wait for the whole group.
    elif isinstance(request, HeartbeatRequest):
        # The coordinator's answer waits for the silent broker too. The next heartbeat must come within the session.
        connection._request_timeout = min(usual, _session_seconds / 3)
    try:
        return _closing_on_time_out(connection, _send(connection, request, expect_response))
    finally:
        connection._request_timeout = usual


async def _find_coordinator(client: Any, coordinator_type: int, key: str) -> int:
    nodes = [broker.nodeId for broker in client.cluster.brokers()]
    request = FindCoordinatorRequest(key, coordinator_type)
    asking = [asyncio.create_task(client.send(node, request)) for node in random.sample(nodes, min(2, len(nodes)))]
    failure = NodeNotReadyError()
    try:
        for answered in asyncio.as_completed(asking):
            try:
                answer = await answered
            except KafkaError as error:
                failure = error
                continue
            if answer.error_code:
                raise for_code(answer.error_code)()
            return int(answer.coordinator_id)
        raise failure
    finally:
        for each in asking:
            each.cancel()


def outlast_silent_brokers(session_seconds: float = 0.0) -> None:
    """`session_seconds` is for a consumer in a group."""
    global _session_seconds
    _session_seconds = max(_session_seconds, session_seconds)
    AIOKafkaClient.coordinator_lookup = _find_coordinator
    AIOKafkaConnection.send = _send_in_time
    AIOKafkaClient._get_conn = _connection_to
    AIOKafkaClient._get_conn_lock = property(lambda client: asyncio.Lock())  # Each broker has one attempt at a time.
