"""Whatever dies and whenever, the output is exactly that of the engine alone."""

import signal

import psutil
import pytest

from processor.cluster.broker import Broker
from tests.support.scripts import busy_script
from tests.support.site import Site, eventually

SCRIPT = busy_script(6000)


@pytest.mark.parametrize("moment", ["before", "inside", "after"])
def test_kill_around_a_transaction(site, moment):
    with site.steady_input(SCRIPT):
        assert site.doomed_worker(moment).process.wait(60) == -signal.SIGKILL
        site.worker().wait_until_ready()
    site.assert_exactly(SCRIPT)
    assert moment != "inside" or site.aborted_records() > 0


def test_kill_during_recovery(site):
    with site.steady_input(SCRIPT):
        first = site.worker()
        eventually(site.processed)
        first.interrupt()
        assert site.doomed_worker("recovery").process.wait(60) == -signal.SIGKILL
        site.worker().wait_until_ready()
    site.assert_exactly(SCRIPT)


def test_an_error_in_the_engine_ends_the_process_and_skips_nothing(site):
    with site.steady_input(SCRIPT):
        doomed = site.doomed_worker("engine-error")
        assert doomed.process.wait(60) == 1
        site.worker().wait_until_ready()
    assert "ZeroDivisionError" in doomed.log
    site.assert_exactly(SCRIPT)


def test_scaling_from_one_worker_to_three_and_back(site):
    with site.steady_input(SCRIPT):
        workers = [site.worker().wait_until_ready(), site.worker(), site.worker()]
        eventually(lambda: all(worker.ready() and worker.metric("fdrstream_events_total") for worker in workers))
        eventually(lambda: sorted(number for worker in workers for number in worker.partitions()) == [0, 1, 2, 3])
        assert [worker.interrupt() for worker in workers[:2]] == [0, 0]
        eventually(lambda: workers[2].ready() and len(workers[2].partitions()) == 4)
    site.assert_exactly(SCRIPT)
    assert not any("ended with status" in worker.log for worker in workers)


def test_a_frozen_worker_wakes_after_its_partitions_moved(site):
    with site.steady_input(SCRIPT):
        frozen = site.doomed_worker("frozen")
        eventually(lambda: psutil.Process(frozen.process.pid).status() == psutil.STATUS_STOPPED)
        successor = site.worker()
        eventually(lambda: successor.metric("fdrstream_events_total"))
        frozen.signal(signal.SIGCONT)
        assert frozen.process.wait(60) == 1
    assert "fenced" in frozen.log
    site.assert_exactly(SCRIPT)
    assert site.aborted_records() > 0


def test_a_broker_that_stops_and_one_that_is_killed(tmp_path):
    with Broker(tmp_path / "broker") as broker, Site(broker.address, tmp_path) as site:
        worker = site.worker()
        with site.steady_input(SCRIPT, 100):
            for patience in (20, 0):
                before = site.processed()
                eventually(lambda before=before: site.processed() > before + 100)
                if not patience:
                    broker.process.kill()
                broker.stop(patience)
                broker.launch()
                broker.wait_until_ready()
        site.assert_exactly(SCRIPT)
        assert worker.process.poll() is None
        assert "Traceback" not in worker.log and len(worker.log.splitlines()) < 20


def test_recovery_from_a_compacted_changelog(site):
    worker, changelog, events = site.worker(), site.topics.changelog, iter(SCRIPT)
    site.set_topic(changelog, {"segment.ms": "500", "min.cleanable.dirty.ratio": "0.01", "delete.retention.ms": "0"})

    def compacted():
        """Each commit writes a position, so a partition has been compacted once it has fewer than its commits."""
        site.send(next(events) for _ in range(40))
        positions = sum(message.key() == b"position" for message in site.messages(changelog))
        return 0 < positions < worker.metric("fdrstream_commit_seconds_count") / 3

    eventually(compacted)
    worker.kill()
    site.worker()
    site.send(events)
    site.assert_exactly(SCRIPT)


def test_a_first_start_on_a_large_backlog(site):
    script = busy_script(60_000)
    site.send(script)
    site.worker()
    site.assert_exactly(script)
    alone, parallel = (site.command("audit", "--processes", count) for count in (1, 2))
    assert (parallel.returncode, parallel.stdout) == (0, alone.stdout)
