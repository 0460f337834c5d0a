"""A cluster of three, each a broker and a controller, with Kafka's own times for an election."""

import signal
import socket
import time
from contextlib import suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from processor.embedded.kafka_process import Broker
from tests.support.deployment import eventually

CLUSTER_ID = "AAECAwQFBgcICQoLDA0ODw"
NODES = (1, 2, 3)
SETTINGS = {
    "offsets.topic.replication.factor": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
    "transaction.state.log.num.partitions": "3",
    "broker.session.timeout.ms": "9000",
    "broker.heartbeat.interval.ms": "2000",
}
# What docs/operating.md asks for. By default a broker waits 30 s for another that has gone silent.
ADVISED = {"request.timeout.ms": "5000"}


def _distinct_free_ports(count):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return iter(ports)


class ThreeBrokers:
    """Clients that enter by `proxied_address` are sent to the first of each pair in `proxy_ports`."""

    def __init__(self, folder, settings=ADVISED):
        ports = _distinct_free_ports(4 * len(NODES))
        controllers = {node: next(ports) for node in NODES}
        self.brokers, self.proxy_ports = {}, []
        for node in NODES:
            inside, outside, front = next(ports), next(ports), next(ports)
            listeners = {"PLAINTEXT": inside, "OUT": outside, "CONTROLLER": controllers[node]}
            own = {
                "node.id": str(node),
                "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in listeners.items()),
                "advertised.listeners": f"PLAINTEXT://127.0.0.1:{inside},OUT://127.0.0.1:{front}",
                "listener.security.protocol.map": ",".join(f"{name}:PLAINTEXT" for name in listeners),
                "controller.quorum.voters": ",".join(f"{n}@127.0.0.1:{port}" for n, port in controllers.items()),
            }
            self.brokers[node] = Broker(folder / str(node), inside, SETTINGS | settings | own, cluster_id=CLUSTER_ID)
            self.proxy_ports.append((front, outside))
        self.address = ",".join(broker.address for broker in self.brokers.values())
        self.proxied_address = ",".join(f"127.0.0.1:{front}" for front, _ in self.proxy_ports)

    def __enter__(self):
        try:
            for broker in self.brokers.values():
                broker.launch()
            for broker in self.brokers.values():
                broker.wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        for broker in self.brokers.values():
            broker.stop(0)

    def kill(self, node):
        self.brokers[node].process.kill()
        self.brokers[node].stop(0)

    def silence(self, node):
        """Its sockets stay open, and its port still takes connections."""
        self.brokers[node].process.send_signal(signal.SIGSTOP)

    def bring_back(self, node):
        """Returns once it has caught up, so that the next fault may strike another."""
        broker = self.brokers[node]
        if broker.process:
            broker.process.send_signal(signal.SIGCONT)
        else:
            broker.launch()
            broker.wait_until_ready()
        for witness in NODES:
            self._until(witness, lambda partition: len(partition.isrs) == len(partition.replicas))

    def wait_for_election(self, lost):
        """Returns the moment at which another broker first knew a new leader for each partition."""
        return self._until(next(node for node in NODES if node != lost), lambda each: each.leader not in (lost, -1))

    def _until(self, witness, holds):
        def ask():
            with suppress(KafkaException):
                # A new client has no connection but the one to the witness.
                topics = AdminClient({"bootstrap.servers": self.brokers[witness].address, "log_level": 0}).list_topics(
                    timeout=1
                )
                return all(holds(each) for topic in topics.topics.values() for each in topic.partitions.values())

        eventually(ask, 240)
        return time.monotonic()
