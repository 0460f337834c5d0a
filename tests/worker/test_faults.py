"""Whatever dies and whenever, the output is exactly that of the engine alone."""

import signal

import psutil
import pytest

from processor.audit.verify import PARALLEL_FROM
from processor.embedded.kafka_process import Broker
from tests.support.deployment import Deployment, eventually
from tests.support.scripts import busy_script, rule_script, weave

SCRIPT = busy_script(6000)


@pytest.mark.parametrize("moment", ["before", "inside", "after"])
def test_kill_around_a_transaction(deployment, moment):
    with deployment.steady_input(SCRIPT):
        assert deployment.doomed_worker(moment).process.wait(60) == -signal.SIGKILL
        deployment.worker().wait_until_ready()
    deployment.assert_exactly(SCRIPT)
    assert moment != "inside" or deployment.aborted_records() > 0


def test_kill_during_recovery(deployment):
    with deployment.steady_input(SCRIPT):
        first = deployment.worker()
        eventually(deployment.processed)
        first.interrupt()
        assert deployment.doomed_worker("recovery").process.wait(60) == -signal.SIGKILL
        deployment.worker().wait_until_ready()
    deployment.assert_exactly(SCRIPT)


def test_an_error_in_the_engine_ends_the_process_and_skips_nothing(deployment):
    with deployment.steady_input(SCRIPT):
        doomed = deployment.doomed_worker("engine-error")
        assert doomed.process.wait(60) == 1
        deployment.worker().wait_until_ready()
    assert "ZeroDivisionError" in doomed.log
    deployment.assert_exactly(SCRIPT)


def test_scaling_from_one_worker_to_three_and_back(deployment):
    with deployment.steady_input(SCRIPT):
        workers = [deployment.worker().wait_until_ready(), deployment.worker(), deployment.worker()]
        eventually(lambda: all(worker.ready() and worker.metric("fdrstream_events_total") for worker in workers))
        eventually(lambda: sorted(number for worker in workers for number in worker.partitions()) == [0, 1, 2, 3])
        assert [worker.interrupt() for worker in workers[:2]] == [0, 0]
        eventually(lambda: workers[2].ready() and len(workers[2].partitions()) == 4)
    deployment.assert_exactly(SCRIPT)
    assert not any("ended with status" in worker.log for worker in workers)


def test_a_frozen_worker_wakes_after_its_partitions_moved(deployment):
    with deployment.steady_input(SCRIPT):
        frozen = deployment.doomed_worker("frozen")
        eventually(lambda: psutil.Process(frozen.process.pid).status() == psutil.STATUS_STOPPED)
        successor = deployment.worker()
        eventually(lambda: successor.metric("fdrstream_events_total"))
        frozen.signal(signal.SIGCONT)
        assert frozen.process.wait(60) == 1
    assert "fenced" in frozen.log
    deployment.assert_exactly(SCRIPT)
    assert deployment.aborted_records() > 0


@pytest.mark.long
@pytest.mark.broker
def test_a_broker_that_stops_and_one_that_is_killed(tmp_path):
    with Broker(tmp_path / "broker") as broker, Deployment(broker.address, tmp_path) as deployment:
        worker = deployment.worker()
        with deployment.steady_input(SCRIPT, 100):
            for patience in (20, 0):
                before = deployment.processed()
                eventually(lambda before=before: deployment.processed() > before + 100)
                if not patience:
                    broker.process.kill()
                broker.stop(patience)
                broker.launch()
                broker.wait_until_ready()
        deployment.assert_exactly(SCRIPT)
        assert worker.process.poll() is None
        assert "Traceback" not in worker.log and len(worker.log.splitlines()) < 20


def test_recovery_from_a_compacted_changelog(deployment):
    worker, changelog, events = deployment.worker(), deployment.topics.changelog, iter(SCRIPT)
    deployment.set_topic(
        changelog, {"segment.ms": "500", "min.cleanable.dirty.ratio": "0.01", "delete.retention.ms": "0"}
    )

    def compacted():
        """Each commit writes a position, so a partition has been compacted once it has fewer than its commits."""
        deployment.send(next(events) for _ in range(40))
        positions = sum(message.key() == b"position" for message in deployment.messages(changelog))
        return 0 < positions < worker.metric("fdrstream_commit_seconds_count") / 3

    eventually(compacted)
    worker.kill()
    deployment.worker()
    deployment.send(events)
    deployment.assert_exactly(SCRIPT)


@pytest.mark.long
def test_a_first_start_on_a_large_backlog(deployment):
    script = weave([rule_script("ledger", seed=n, tests=4200, stream=f"stream-{n}") for n in range(12)])
    assert len(script) >= PARALLEL_FROM
    deployment.send(script)
    deployment.worker()
    deployment.assert_exactly(script)
    alone, parallel = (deployment.command("audit", "--processes", count) for count in (1, 2))
    assert (parallel.returncode, parallel.stdout) == (0, alone.stdout)
