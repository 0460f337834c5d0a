"""The Faust app: one agent and one table."""

from typing import Any

from processor.worker.patches.faust_overrides import App, StateTable
from processor.worker.task_manager import TaskManager


def build_app(manager: TaskManager) -> App:
    context = manager.context
    app = App(
        context.options.connection.group,
        broker="kafka://",  # The overridden consumer takes the real addresses from the connection.
        env={},  # Or variables such as APP_VERSION and WEB_PORT would come before these arguments.
        Table=StateTable,
        table_standby_replicas=0,
        topic_partitions=context.partitions,
        topic_allow_declare=False,
        topic_disable_leader=True,
        broker_session_timeout=60,
        stream_recovery_delay=0,
        stream_wait_empty=False,
        recovery_consistency_check=False,
        web_enabled=False,
    )
    app.manager = manager
    events = app.topic(context.topics.events, key_type=bytes, value_type=bytes, value_serializer="raw", acks=False)
    app.Table("state", key_type=bytes, value_type=bytes, partitions=context.partitions, recovery_buffer_size=1)

    async def decide(stream: Any) -> None:
        try:
            async for event in stream.events():
                manager.accept(event.message.partition, event.message.value)
        except Exception as error:  # Faust would start the agent again in place.
            manager.fail(error)

    app.agent(events)(decide)
    return app
