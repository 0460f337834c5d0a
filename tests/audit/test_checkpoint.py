"""An audit that goes on from a checkpoint says what a whole one says. test_tampering.py has the forged logs."""

import json
import random
from zipfile import ZipFile

import pytest
from msgspec import structs

from processor.audit import partition_audit, verify
from processor.audit.accepted import Accepted
from processor.audit.checkpoint import open_checkpoint
from processor.audit.quick_replay import NotSoSimple
from processor.audit.verify import audit
from processor.common.errors import FdrstreamError
from processor.wire.partitioner import partition_for
from tests.support.corrections import WORKED_CORRECTIONS, contradicted_win
from tests.support.deployment import Deployment, assert_one_clear_line
from tests.support.engine import as_bytes, finish, serial, start
from tests.support.plans import planned_script
from tests.support.scripts import awkward_events, rule_script, weave
from tests.support.stopping import script_with_looks

SCRIPT = weave(
    [
        *map(awkward_events, ("retries", "results before starts", "batches", "retests")),
        *(rule_script(name, 0, 20) for name in ("ledger", "ledger-top-up", "saffron", "online-bh")),
        planned_script("ledger", 1),
        script_with_looks(6),
        [*WORKED_CORRECTIONS, *contradicted_win(stream="reviewed")],
        [b"junk"],
    ]
)


def audit_with(deployment, path, **more):
    with open_checkpoint(path, deployment.connection.namespace) as checkpoint:
        return audit(deployment.cluster, checkpoint=checkpoint, **more)


def full_audit(deployment, monkeypatch):
    def give_up(*_):
        raise NotSoSimple

    with monkeypatch.context() as patch:
        patch.setattr(partition_audit.QuickReplay, "run", give_up)
        return audit(deployment.cluster)


@pytest.mark.parametrize("encoding", ["avro", "json"])
def test_step_by_step_it_says_what_a_whole_audit_says(deployment, tmp_path, monkeypatch, encoding):
    deployment.worker("--output-format", encoding)
    processed = 0
    digest = None
    step = len(SCRIPT) // 4 + 1
    for at in range(0, len(SCRIPT), step):
        deployment.send(SCRIPT[at : at + step])
        wrong = (partition_for("misplaced", deployment.partitions) + 1) % deployment.partitions
        deployment.write(deployment.topics.events, wrong, as_bytes(start(f"m{at}", "misplaced")))
        deployment.settle()
        with monkeypatch.context() as patch:
            patch.setattr(partition_audit, "Replay", None)  # A true log never needs the full replay.
            report = audit_with(deployment, tmp_path / "checkpoint")
        assert report.agrees
        assert structs.replace(report, checkpoint=None) == full_audit(deployment, monkeypatch)
        inputs = len(deployment.messages(deployment.topics.events))
        assert (report.checkpoint.replayed, report.checkpoint.earlier_digest) == (inputs - processed, digest)
        processed, digest = inputs, report.checkpoint.digest
    monkeypatch.setattr(verify, "PARALLEL_FROM", 1)
    again = audit_with(deployment, tmp_path / "checkpoint", processes=2)
    assert (again.agrees, again.checkpoint.replayed, again.checkpoint.digest) == (True, 0, digest)


def test_it_is_safe_beside_live_workers(deployment, tmp_path):
    deployment.worker().wait_until_ready()
    script = [event for number in range(8) for event in serial([0.5, 1e-6] * 10, stream=f"s{number}")]
    with deployment.steady_input(script):
        reports = [audit_with(deployment, tmp_path / "checkpoint") for _ in range(4)]
    deployment.settle()
    reports.append(audit_with(deployment, tmp_path / "checkpoint"))
    assert all(each.agrees for each in reports)
    assert sum(each.checkpoint.replayed for each in reports) == len(script)


def test_a_covered_copy_is_remembered_until_its_original_comes(deployment, tmp_path):
    """The copy is written by hand and is answered at once, while its original comes later and is forwarded too."""
    home = partition_for("s", deployment.partitions)
    wrong = (home + 1) % deployment.partitions
    event = as_bytes(start("a", "s"))
    deployment.worker()
    origin = [("fdrstream-forwarded-from", b"%d:0" % wrong)]
    deployment.write(deployment.topics.events, home, event, key=b"s", headers=origin)
    deployment.settle()
    assert audit_with(deployment, tmp_path / "checkpoint").agrees
    deployment.write(deployment.topics.events, wrong, event)
    deployment.settle()
    for report in (audit(deployment.cluster), audit_with(deployment, tmp_path / "checkpoint")):
        assert [each.difference.kind for each in report.streams if each.difference] == ["forwarding"]


def test_an_accepted_stray_in_the_covered_part_needs_no_flag_again(deployment, tmp_path):
    deployment.worker()
    deployment.send([start("a", "s")])
    deployment.settle()
    stray = (deployment.topics.decisions, partition_for("s", deployment.partitions), 0)
    deployment.write(*stray[:2], b"a stray")
    deployment.send([finish("a", 0.5, "s")])
    deployment.settle()
    assert not audit_with(deployment, tmp_path / "checkpoint").agrees
    assert not list(tmp_path.glob("checkpoint*"))
    assert audit_with(deployment, tmp_path / "checkpoint", accepted=Accepted(strays=frozenset([stray]))).agrees
    report = audit_with(deployment, tmp_path / "checkpoint")
    assert report.agrees
    assert "skipped as a stray" in report.remarks[0]


@pytest.fixture(scope="module")
def audited(kafka, tmp_path_factory):
    """A namespace, its checkpoint, and what the command printed."""
    folder = tmp_path_factory.mktemp("audited")
    with Deployment(kafka, folder) as deployment:
        worker = deployment.worker()
        deployment.send(serial([0.5, 1e-6] * 3))
        deployment.settle()
        worker.interrupt()
        first = deployment.command("audit", "--checkpoint", folder / "checkpoint")
        assert first.returncode == 0, first.stderr
        yield deployment, folder / "checkpoint", first.stdout


def test_the_digest_is_printed_and_checked(audited, tmp_path):
    deployment, path, printed = audited
    assert "There was no checkpoint yet" in printed
    digest = printed.partition("digest is ")[2][:32]
    second = deployment.command("audit", "--checkpoint", path, "--digest", digest, "--format", "json")
    assert json.loads(second.stdout)["checkpoint"] == {"earlier_digest": digest, "digest": digest, "replayed": 0}
    wrong = deployment.command("audit", "--checkpoint", path, "--digest", "0" * 32)
    assert_one_clear_line(wrong, str(path), digest, "someone has changed it")
    gone = deployment.command("audit", "--checkpoint", tmp_path / "gone", "--digest", digest)
    assert_one_clear_line(gone, "cannot read the checkpoint", "gone")


def test_what_cannot_work_is_refused_by_name(audited, tmp_path):
    deployment, path, _ = audited
    other = deployment.command("audit", "--checkpoint", path, "--namespace", "other")
    assert_one_clear_line(other, str(path), deployment.connection.namespace, "other")
    assert_one_clear_line(deployment.command("audit", "--checkpoint", path, "--stream", "s"), "whole namespace")
    assert_one_clear_line(deployment.command("audit", "--digest", "0"), "--checkpoint")
    nowhere = deployment.command("audit", "--checkpoint", tmp_path / "no" / "folder")
    assert_one_clear_line(nowhere, "cannot write the checkpoint")
    (notes := tmp_path / "notes.txt").write_text("not to be lost")
    assert_one_clear_line(deployment.command("audit", "--checkpoint", notes), "notes.txt", "is no checkpoint")
    assert notes.read_text() == "not to be lost"


def what_it_holds(path, namespace):
    with open_checkpoint(path, namespace) as checkpoint:
        return checkpoint.earlier, [checkpoint.state_of(number) for number in range(len(checkpoint.earlier.partitions))]


def test_damage_is_refused_unless_it_changes_nothing(audited, tmp_path):
    deployment, path, _ = audited
    namespace = deployment.connection.namespace
    whole = path.read_bytes()
    true = what_it_holds(path, namespace)
    chance = random.Random(1)
    refused = 0
    for _ in range(1000):
        at = chance.randrange(len(whole))
        flipped = whole[:at] + bytes([whole[at] ^ 1 << chance.randrange(8)]) + whole[at + 1 :]
        (damaged := tmp_path / "damaged").write_bytes(chance.choice([flipped, flipped, whole[:at]]))
        try:
            assert what_it_holds(damaged, namespace) == true  # An archive has dates, for one.
        except FdrstreamError as refusal:
            refused += f"{damaged} is damaged" in str(refusal)
    assert refused > 850


def test_a_state_that_was_swapped_is_refused(audited, tmp_path):
    deployment, path, _ = audited
    with ZipFile(path) as true, ZipFile(tmp_path / "swapped", "w") as swapped:
        for name in true.namelist():
            swapped.writestr(name, b"\x80" if name.startswith("state") else true.read(name))
    refusal = deployment.command("audit", "--checkpoint", tmp_path / "swapped")
    assert_one_clear_line(refusal, "swapped is damaged", "does not have its hash")
