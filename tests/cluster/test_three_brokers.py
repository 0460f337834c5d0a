"""Three workers and two gateways on three brokers, of which one goes silent, and then another is killed."""

import pytest

from tests.support.broker_loss import under_load
from tests.support.deployment import eventually
from tests.support.engine import levels
from tests.support.three_brokers import ThreeBrokers


@pytest.mark.alone
@pytest.mark.broker
def test_the_loss_of_one_broker_restarts_no_worker_and_fails_no_read(tmp_path):
    with ThreeBrokers(tmp_path) as cluster, under_load(cluster, tmp_path) as load:
        deployment = load.deployment
        partitions = deployment.cluster.existing_topics()[deployment.topics.decisions].partitions
        in_sync = deployment.cluster.topic_settings(deployment.topics.decisions)["min.insync.replicas"]
        assert (len(partitions[0].replicas), in_sync) == (3, "2")
        for node, strike in ((1, cluster.silence), (2, cluster.kill)):
            loss = load.through_the_loss_of(node, strike)
            assert (loss.restarts, loss.failed_reads) == (0, 0) and loss.reads, load.logs()
        load.done.set()
        eventually(lambda: all(api.running.ready() for api in load.gateways))
        deployment.settle()
        published = {(each.stream, each.index): each.level for each in levels(deployment.records())}
        for stream, answers in load.answers.items():
            for index, (_, _, level) in enumerate(list(answers), 1):
                assert published[stream, index] == level
        assert deployment.command("audit").returncode == 0
