"""One namespace on a real broker, with its workers and commands."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

import msgspec
import psutil
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource
from prometheus_client.parser import text_string_to_metric_families

from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.cluster.position import committed_positions
from processor.cluster.reading import last_messages, new_consumer, next_messages, read_all
from processor.cluster.sending import KnownPartitions, Sender, new_producer
from processor.common.errors import Unavailable
from processor.embedded.kafka_process import free_port
from processor.engine.records import Decision, LevelAssigned
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import decode_record
from processor.worker.protocol import WorkerOptions
from tests.support.effort import EFFORT
from tests.support.engine import ROOT, as_bytes, play
from tests.support.warm_commands import run_warm

COMMAND = [sys.executable, "-m", "processor"]
_HUNG_AFTER = 600  # Seconds. Beside five other tests, a command may get a sixth of a slow core.


def _is_passed_on(variable):
    if variable.startswith("FDRSTREAM_"):
        return variable.endswith(("CACHE", "JARS", "MIRROR"))
    return variable != "PYTHONDONTWRITEBYTECODE"  # Or each of hundreds of processes compiles the package again.


CLEAN_ENVIRONMENT = {name: value for name, value in os.environ.items() if _is_passed_on(name)}


def fdrstream(*arguments, environment=None, input=None, cwd=None, **more):
    arguments, environment = list(map(str, arguments)), environment or {}
    # Python and its libraries read other variables as they start.
    if EFFORT != "thorough" and not more and all(name.startswith("FDRSTREAM_") for name in environment):
        return run_warm(arguments, CLEAN_ENVIRONMENT, environment, stdin_text=input, cwd=cwd, timeout=_HUNG_AFTER)
    more |= {"env": CLEAN_ENVIRONMENT | environment, "input": input, "cwd": cwd}
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=_HUNG_AFTER, **more)


def assert_one_clear_line(result, *phrases):
    lines = [line for line in result.stderr.splitlines() if not re.fullmatch(r"[\w ]+: \d+%", line)]  # Not progress.
    assert (result.returncode, len(lines)) == (2, 1), result.stderr
    assert all(phrase in result.stderr for phrase in phrases), result.stderr


def eventually(condition, seconds=90, what=None):
    deadline, pause = time.monotonic() + seconds, 0.05
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(what() if what else f"{condition} did not come true")
        time.sleep(pause)
        pause = min(1.3 * pause, 0.5)  # Asking costs the cores that the answer waits for.
    return value


def fetch(url, **headers):
    try:
        with urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def by_place(records):
    """Records as each topic's partitions hold them."""
    topic_partitions = defaultdict(list)
    for record in records:
        topic_partitions[type(record).__name__, record.partition].append(record)
    return dict(topic_partitions)


def by_stream(records):
    """Each stream's levels and decisions in order, without their place in the log."""
    streams = defaultdict(list)
    for record in sorted(
        (r for r in records if isinstance(r, LevelAssigned | Decision)), key=lambda record: record.seq
    ):
        streams[record.stream].append(msgspec.structs.replace(record, partition=0, offset=0))
    return dict(streams)


def assert_same_but_for_rounding(found, expected):
    """For records from two machines, whose logarithms can differ in the last bit."""

    def numbers(value):
        if isinstance(value, dict | list | tuple):
            pairs = value.items() if isinstance(value, dict) else enumerate(value)
            return {(key, *path): each for key, inner in pairs for path, each in numbers(inner).items()}
        return {(): value}

    sides = [numbers(msgspec.to_builtins(by_stream(records))) for records in (found, expected)]
    assert sides[0].keys() == sides[1].keys()
    for path, due in sides[1].items():
        assert sides[0][path] == (pytest.approx(due, rel=1e-9, abs=1e-15) if isinstance(due, float) else due), path


def hear_ctrl_c():
    """A test run in the background ignores SIGINT, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Running:
    """A command in its own process group, with its output in a file."""

    def __init__(self, command, environment, log, port=None, stdin=subprocess.DEVNULL):
        self.log_path, self.url = log, f"http://127.0.0.1:{port}"
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                command,
                env=environment,
                stdin=stdin,
                stdout=output,
                stderr=output,
                cwd=ROOT,
                start_new_session=True,
                preexec_fn=hear_ctrl_c,
            )

    @property
    def log(self):
        return self.log_path.read_text()

    def ready(self):
        return fetch(self.url + "/readyz")[0] == 200

    def probe(self, path):
        return fetch(self.url + path)

    def wait_until_ready(self):
        eventually(lambda: self.process.poll() is not None or self.ready(), what=lambda: self.log)
        assert self.process.poll() is None, self.log
        return self

    def samples(self, name):
        families = text_string_to_metric_families(fetch(self.url + "/metrics")[1])
        return [sample for family in families for sample in family.samples if sample.name == name]

    def metric(self, name, **labels):
        return sum(sample.value for sample in self.samples(name) if labels.items() <= sample.labels.items())

    def partitions(self):
        return {int(sample.labels["partition"]) for sample in self.samples("fdrstream_state_keys")}

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def peak_megabytes(self):
        """The sum over its processes of the most that each has held."""
        processes = (self.process, *self.children())
        peaks = (re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{each.pid}/status").read_text())[1] for each in processes)
        return sum(map(int, peaks)) / 1024

    def signal(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def kill(self):
        if self.process.poll() is None:
            self.signal(signal.SIGKILL)
        self.process.wait()

    def interrupt(self):
        self.signal(signal.SIGINT)
        return self.process.wait(60)

    def last_words(self):
        """For a worker that must stop by itself."""
        assert self.process.wait(90) == 2, self.log
        assert "Traceback" not in self.log
        return self.log.splitlines()[-1]


class Deployment:
    def __init__(self, brokers, folder, partitions=4, **settings):
        self.folder, self.partitions, self._running = folder, partitions, []
        settings = {"brokers": brokers, "namespace": f"t{uuid.uuid4().hex[:8]}", **settings}
        self.connection = Connection(**settings)
        self.environment = {f"FDRSTREAM_{name.upper()}": value for name, value in settings.items()}
        self.topics = self.connection.topics

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for running in self._running:
            running.kill()

    @cached_property
    def cluster(self):
        return Cluster(self.connection)

    @cached_property
    def admin(self):
        return AdminClient(self.connection.librdkafka())

    @cached_property
    def sender(self):
        self.cluster.create_topics(self.partitions)
        return Sender(self.cluster)

    def command(self, *arguments, **more):
        return fdrstream(*arguments, environment=self.environment, **more)

    def spawn(self, command, port=None, **more):
        log = self.folder / f"{self.connection.namespace}-{len(self._running)}.log"
        self._running.append(Running(list(map(str, command)), CLEAN_ENVIRONMENT | self.environment, log, port, **more))
        return self._running[-1]

    def worker(self, *flags, command=COMMAND):
        self.sender  # noqa: B018
        port = free_port()
        return self.spawn([*command, "worker", "--web-port", port, *flags], port)

    def faulty_worker(self, fault, *flags):
        """The whole command, each of whose processes has the named fault."""
        return self.worker(*flags, command=[sys.executable, "-m", "tests.support.faulty_worker", fault])

    def doomed_worker(self, fault, session_timeout=3.0):
        """A bare worker process that brings the named fault on itself. See faulty_worker.py."""
        # Its successor must wait for its session to end.
        options = WorkerOptions(self.connection, session_timeout=session_timeout)
        running = self.spawn([sys.executable, "-m", "tests.support.faulty_worker", fault], stdin=subprocess.PIPE)
        running.process.stdin.write(msgspec.json.encode(options) + b"\n")
        running.process.stdin.flush()
        return running

    def send(self, script):
        for data in map(as_bytes, script):
            self.sender.send(decode_event(data).stream, data)
        self.sender.flush()

    @contextlib.contextmanager
    def steady_input(self, script, per_second=40):
        """Sends the script slowly during the block, and the rest at its end. Each slow event costs a transaction."""
        done, events, sender = threading.Event(), iter(script), self.sender

        def trickle():
            while not done.wait(1 / per_second) and (event := next(events, None)):
                sender.send(event["stream"], as_bytes(event))

        thread = threading.Thread(target=trickle)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        self.send(events)

    def producer_for(self, topic):
        producer = new_producer(self.connection)
        producer.list_topics(topic, 20)  # Or it learns of the topic on a one-second timer.
        return producer

    def write(self, topic, partition, value, key=None, **more):
        producer = self.producer_for(topic)
        producer.produce(topic, value, key, partition, **more)
        assert producer.flush(30) == 0

    def restore(self, topic, messages):
        """Append (partition, key, value) triples, creating the topic if it is missing. Headers may come fourth."""
        self.cluster.create_topics(self.partitions)
        producer = self.producer_for(topic)
        known = KnownPartitions(producer)
        for partition, key, value, *headers in messages:
            producer.produce(topic, value, key, partition, headers=headers[0] if headers else None)
            if partition not in known:
                known.introduce(partition)
        assert producer.flush(30) == 0

    @contextlib.contextmanager
    def open_transaction(self, partition, event):
        """An upstream producer's, on the input. It commits when the block ends."""
        settings = {"transactional.id": self.connection.named("upstream"), "transaction.timeout.ms": 300_000}
        upstream = new_producer(self.connection, settings)
        upstream.init_transactions(30)
        upstream.begin_transaction()
        upstream.produce(self.topics.events, as_bytes(event), event["stream"].encode(), partition)
        upstream.flush()
        yield
        upstream.commit_transaction()

    def topic_partitions(self, *topics):
        return [(topic, number) for topic in topics for number in range(self.partitions)]

    def messages(self, *topics):
        return list(read_all(self.cluster, self.topic_partitions(*topics)))

    def records(self):
        registry = self.connection.registry()
        return [decode_record(message.value(), registry) for message in self.messages(*self.topics.outputs)]

    def processed(self):
        return sum(each.offset for each in committed_positions(self.cluster, list(range(self.partitions))).values())

    def settle(self, seconds=120):
        """Wait until the workers have processed all input."""

        def done():
            with contextlib.suppress(Unavailable):
                positions = committed_positions(self.cluster, list(range(self.partitions)))
                last = last_messages(self.cluster, self.cluster.settled_ends(self.topic_partitions(self.topics.events)))
                return all(
                    n in positions and positions[n].offset > message.offset() for (_, n), message in last.items()
                )

        eventually(done, seconds, lambda: "\n".join(running.log for running in self._running))

    def assert_exactly(self, script):
        """The output topics hold the records that the engine alone gives, to the bit, and nothing else."""
        self.settle()
        found, expected = (
            by_place(self.records()),
            by_place(play(script, partitions=self.partitions, with_updates=True)),
        )
        # One pair at a time, since pytest would take minutes to show a difference between the wholes.
        for place in found.keys() | expected.keys():
            for published, due in zip_longest(found.get(place, ()), expected.get(place, ())):
                assert published == due

    def aborted_records(self):
        topic_partitions = self.topic_partitions(*self.topics.outputs)
        extra = {"isolation.level": "read_uncommitted", "enable.partition.eof": True}
        with contextlib.closing(new_consumer(self.connection, extra)) as consumer:
            consumer.assign([TopicPartition(*place, 0) for place in topic_partitions])
            written, ended = 0, set()
            while len(ended) < len(topic_partitions):
                for message in next_messages(consumer, 1):
                    written += not message.error()
                    ended |= {(message.topic(), message.partition())} if message.error() else set()
        return written - sum(1 for _ in read_all(self.cluster, topic_partitions))

    def set_topic(self, topic, settings):
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET) for name, value in settings.items()
        ]
        for request in self.admin.incremental_alter_configs(
            [ConfigResource("topic", topic, incremental_configs=entries)]
        ).values():
            request.result()

        def in_force():
            (request,) = self.admin.describe_configs([ConfigResource("topic", topic)]).values()
            return all(request.result()[name].value == value for name, value in settings.items())

        eventually(in_force)

    def delete_records(self, topic, before):
        """`before` maps partitions to offsets; -1 is the end."""
        for request in self.admin.delete_records([TopicPartition(topic, *each) for each in before.items()]).values():
            request.result()

    def delete_topics(self):
        for request in self.admin.delete_topics(list(self.topics.all)).values():
            request.exception()  # A test may have made none, or deleted some.

    def delete_topic(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        eventually(lambda: topic not in self.cluster.partition_counts())


def metrics_named_in(path):
    return {name.removesuffix("_bucket") for name in re.findall(r"fdrstream_\w+", (ROOT / path).read_text())}
