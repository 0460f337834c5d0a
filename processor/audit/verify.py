"""An audit of a whole namespace, or of one stream. It only reads, and is safe beside live workers."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Final

from processor.audit.accepted import NOTHING, Accepted
from processor.audit.checkpoint import Checkpoint, CheckpointManifest
from processor.audit.parallel import findings_in_parallel
from processor.audit.partition_audit import PartitionFindings, findings_of
from processor.audit.report import AuditReport, CheckpointReport, Discrepancy, StreamReport
from processor.audit.scope import Scope, audit_scope
from processor.cluster.admin import Cluster
from processor.cluster.topics import short_name_of
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress, counting
from processor.common.revisions import REVISION
from processor.common.text import quoted
from processor.wire.partitioner import partition_for

PARALLEL_FROM: Final = 100_000  # Below this many inputs, starting processes takes longer than it saves.

Reports = dict[tuple[str | None, int], StreamReport]  # By stream and partition.


def audit(
    cluster: Cluster,
    stream: str | None = None,
    progress: Progress | None = None,
    processes: int = 1,
    accepted: Accepted = NOTHING,
    partitions: int | None = None,
    checkpoint: Checkpoint | None = None,
) -> AuditReport:
    """`partitions` is the count that the workers had, if some were added since. A pass writes the `checkpoint` anew."""
    topic_ids = cluster.topic_ids() if checkpoint else {}
    scope = audit_scope(cluster, stream, accepted, partitions=partitions)
    if checkpoint:
        scope = _going_on_from(checkpoint, scope, cluster)
    total = sum(scope.upto.values())
    advance = counting(total, progress)
    processes = min(processes, sum(upto > 0 for upto in scope.upto.values()))
    if processes > 1 and total >= PARALLEL_FROM:
        findings = findings_in_parallel(cluster, scope, checkpoint, advance=advance, processes=processes)
    else:
        findings = [findings_of(cluster, partition, scope, checkpoint, advance=advance) for partition in scope.upto]
    reports = {(report.stream, report.partition): report for each in findings for report in each.reports}
    if stream is not None and not reports:
        raise FdrstreamError(f"the worker has processed nothing for a stream named {quoted(stream)}")
    if stream is None and not any(_ended_early(report) for report in reports.values()):
        _check_forwarding(findings, reports, scope)
    streams = sorted(reports.values(), key=lambda report: (report.stream is None, report.stream, report.partition))
    agrees = all(report.difference is None for report in streams)
    kept = None
    if checkpoint:
        digest = _write(checkpoint, findings, scope, cluster, topic_ids=topic_ids) if agrees else None
        replayed = sum(each.replayed for each in findings)
        kept = CheckpointReport(earlier_digest=checkpoint.earlier_digest, digest=digest, replayed=replayed)
    return AuditReport(
        agrees=agrees,
        covered=dict(scope.upto),
        forwarded=sum(each.forwarded for each in findings),
        streams=streams,
        unprocessed=dict(sorted((each.partition, each.unprocessed) for each in findings if each.unprocessed)),
        remarks=list(_remarks(findings, scope, cluster)),
        checkpoint=kept,
    )


def _ended_early(report: StreamReport) -> bool:
    return report.difference is not None and report.difference.kind in ("incomplete", "rewritten")


def _going_on_from(checkpoint: Checkpoint, scope: Scope, cluster: Cluster) -> Scope:
    """What an earlier audit saw processed stays so, whatever the changelog says now."""
    if scope.stream is not None:
        raise FdrstreamError("a checkpoint covers the whole namespace; leave out --stream or --checkpoint")
    if not scope.checks_updates:
        raise FdrstreamError(
            f"a checkpoint covers every record, but {why_no_updates('denied', cluster.topics.updates)}"
        )
    if checkpoint.earlier is None:
        return scope
    if (count := len(checkpoint.earlier.partitions)) != scope.partitions:
        counts = f"{count} partitions, and {cluster.topics.events} has {scope.partitions}"
        raise FdrstreamError(f"the checkpoint {checkpoint.path} covers {counts}: the topics are not those that it saw")
    covered = {number: checkpoint.covered(number)["events"].end for number in scope.upto}
    return replace(
        scope,
        upto={number: max(upto, covered[number]) for number, upto in scope.upto.items()},
        limit={number: max(limit, covered[number]) for number, limit in scope.limit.items()},
        accepted=checkpoint.with_its_strays(scope.accepted),
    )


def _write(
    checkpoint: Checkpoint, findings: list[PartitionFindings], scope: Scope, cluster: Cluster, topic_ids: dict[str, str]
) -> str:
    """The log is read once for its replay and once for its hashes, so its topics must still be those of `topic_ids`."""
    if not topic_ids.items() <= cluster.topic_ids().items():
        raise FdrstreamError(f"a topic was deleted during the audit, so {checkpoint.path} stays as it was")
    by_number = {each.partition: each.covered for each in findings if each.covered}
    covered = [by_number[number] for number in range(scope.partitions)]
    strays = [
        (topic, partition, offset)
        for topic, partition, offset in sorted(scope.accepted.strays)
        if partition < scope.partitions and offset < covered[partition].logs[short_name_of(topic)].end
    ]
    namespace = cluster.connection.namespace
    return checkpoint.write(
        CheckpointManifest(revision=REVISION, namespace=namespace, partitions=covered, strays=strays)
    )


def _remarks(findings: list[PartitionFindings], scope: Scope, cluster: Cluster) -> Iterator[str]:
    if not scope.checks_updates:
        yield f"no advice and no correction's record was checked: {why_no_updates('denied', cluster.topics.updates)}"
    for transaction in scope.open_transactions:
        yield f"{transaction}, which is neither counted nor checked"
    if lost := sorted(each.partition for each in findings if each.has_lost_its_state):
        yield f"the changelog holds no state for partitions {lost}; run `fdrstream rebuild`"
    for topic, partition, offset in sorted(scope.accepted.strays):
        yield f"offset {offset} of {topic} partition {partition} was skipped as a stray; readers may have acted on it"


def _check_forwarding(findings: list[PartitionFindings], reports: Reports, scope: Scope) -> None:
    hidden = {transaction.partition for transaction in scope.open_transactions}  # A copy may lie behind one.
    unmatched: Counter[str | None] = Counter()
    for each in findings:
        unmatched.update(each.unmatched)
    for stream, balance in unmatched.items():
        home = partition_for(stream, scope.partitions)
        if balance and home not in hidden:
            detail = "its inputs on other partitions were not each forwarded exactly once"
            report = reports.setdefault((stream, home), StreamReport(stream=stream, partition=home))
            report.note(Discrepancy(kind="forwarding", detail=detail, stream=stream, partition=home))
