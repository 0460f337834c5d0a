"""An offset that is none must never reach a reader, which would keep it as its position."""

from concurrent.futures import Future

from confluent_kafka import OFFSET_INVALID
from confluent_kafka.admin import AdminClient, ListOffsetsResultInfo

from tests.support.engine import start


def test_the_answer_that_a_frozen_broker_leaves_is_asked_again(deployment, monkeypatch):
    deployment.send([start("a"), start("b")])
    real = AdminClient.list_offsets

    def spoilt_once(admin, wanted, **settings):
        monkeypatch.setattr(AdminClient, "list_offsets", real)
        answer = Future()
        answer.set_result(ListOffsetsResultInfo(OFFSET_INVALID, -1, -1))
        return dict.fromkeys(wanted, answer)

    monkeypatch.setattr(AdminClient, "list_offsets", spoilt_once)
    assert sum(deployment.cluster.ends(deployment.topic_partitions(deployment.topics.events)).values()) == 2
