"""Input that is sent while the broker is still making its topic's partitions."""

import time

from confluent_kafka.admin import NewTopic

from processor.cluster.sending import Sender
from tests.support.deployment import Deployment


def test_the_first_events_on_a_new_topic_are_not_overtaken(kafka, tmp_path):
    for _ in range(4):
        deployment, sent = (
            Deployment(kafka, tmp_path, partitions=100),
            [(f"stream-{n % 8}", b"%d" % n) for n in range(400)],
        )
        deployment.cluster  # noqa: B018
        deployment.admin.create_topics([NewTopic(deployment.topics.events, deployment.partitions, 1)])[
            deployment.topics.events
        ].result()
        sender = Sender(deployment.cluster)
        for stream, data in sent:
            sender.send(stream, data)
            time.sleep(0.001)
        sender.flush()
        found = [(message.key().decode(), message.value()) for message in deployment.messages(deployment.topics.events)]
        assert len(found) == len(sent)
        assert sorted(found, key=lambda each: each[0]) == sorted(sent, key=lambda each: each[0])
        deployment.delete_topic(deployment.topics.events)
