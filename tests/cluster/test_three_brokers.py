"""Three workers on three brokers, through the loss of one."""

from contextlib import ExitStack

import pytest
from confluent_kafka.admin import ConfigResource

from processor.embedded.kafka_process import Broker, free_port
from tests.support.deployment import Deployment, eventually
from tests.support.scripts import busy_script

CLUSTER_ID = "AAECAwQFBgcICQoLDA0ODw"


@pytest.mark.alone
@pytest.mark.broker
def test_the_loss_of_one_broker_under_load(tmp_path):
    script, controllers, brokers = busy_script(9000), [free_port() for _ in range(3)], []
    for node, controller in enumerate(controllers, 1):
        port = free_port()
        settings = {
            "node.id": str(node),
            "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}",
            "controller.quorum.voters": ",".join(f"{n}@127.0.0.1:{each}" for n, each in enumerate(controllers, 1)),
            "offsets.topic.replication.factor": "3",
            "transaction.state.log.replication.factor": "3",
            "transaction.state.log.min.isr": "2",
            "transaction.state.log.num.partitions": "3",
            "broker.session.timeout.ms": "9000",
        }
        brokers.append(Broker(tmp_path / str(node), port, settings, cluster_id=CLUSTER_ID))
    with ExitStack() as stack:
        for broker in brokers:
            stack.callback(broker.stop, 0)
            broker.launch()
        for broker in brokers:
            broker.wait_until_ready()
        deployment = stack.enter_context(
            Deployment(",".join(broker.address for broker in brokers), tmp_path, partitions=6)
        )
        workers = [deployment.worker() for _ in range(3)]
        topic = deployment.admin.list_topics(deployment.topics.decisions, 20).topics[deployment.topics.decisions]
        (described,) = deployment.admin.describe_configs(
            [ConfigResource("topic", deployment.topics.decisions)]
        ).values()
        assert (len(topic.partitions[0].replicas), described.result()["min.insync.replicas"].value) == (3, "2")
        with deployment.steady_input(script, 100):
            eventually(
                lambda: all(worker.ready() and worker.metric("fdrstream_events_total") for worker in workers), 150
            )
            brokers[topic.partitions[0].leader - 1].process.kill()
            before = sum(worker.metric("fdrstream_events_total") for worker in workers)
            eventually(lambda: sum(worker.metric("fdrstream_events_total") for worker in workers) > before + 1500, 150)
        deployment.assert_exactly(script)
        assert deployment.command("audit").returncode == 0
