"""Input that is sent the moment its topic exists."""

import time

from processor.cluster.sending import Sender
from tests.support.site import Site


def test_the_first_events_on_a_new_topic_are_not_overtaken(kafka, tmp_path):
    for _ in range(3):
        site, sent = Site(kafka, tmp_path, partitions=20), [b"%d" % number for number in range(100)]
        site.cluster.create_topics(20)
        sender = Sender(site.cluster)
        for data in sent:
            sender.send("s", data)
            time.sleep(0.003)
        sender.flush()
        assert [message.value() for message in site.messages(site.topics.events)] == sent
