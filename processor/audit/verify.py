"""An audit of a whole namespace, or of one stream. It only reads, and is safe beside live workers."""

from collections import Counter
from collections.abc import Iterator
from typing import Final

from processor.audit.accepted import NOTHING, Accepted
from processor.audit.parallel import PartitionFindings, findings_in_parallel, findings_of
from processor.audit.report import AuditReport, Discrepancy, StreamReport
from processor.audit.scope import Scope, audit_scope
from processor.cluster.admin import Cluster
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import FdrstreamError
from processor.common.progress import Progress, counting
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
) -> AuditReport:
    """`partitions` is the count that the workers had, if some were added since."""
    scope = audit_scope(cluster, stream, accepted, partitions=partitions)
    total = sum(scope.upto.values())
    advance = counting(total, progress)
    processes = min(processes, sum(upto > 0 for upto in scope.upto.values()))
    if processes > 1 and total >= PARALLEL_FROM:
        findings = findings_in_parallel(cluster, scope, advance=advance, processes=processes)
    else:
        findings = [findings_of(cluster, partition, scope=scope, advance=advance) for partition in scope.upto]
    reports = {(report.stream, report.partition): report for each in findings for report in each.reports}
    if stream is not None and not reports:
        raise FdrstreamError(f"the worker has processed nothing for a stream named {quoted(stream)}")
    if stream is None and not any(report.verdict == "incomplete" for report in reports.values()):
        _check_forwarding(findings, reports, scope)
    streams = sorted(reports.values(), key=lambda report: (report.stream is None, report.stream, report.partition))
    return AuditReport(
        agrees=all(report.difference is None for report in streams),
        covered=dict(scope.upto),
        forwarded=sum(each.forwarded for each in findings),
        streams=streams,
        unprocessed=dict(sorted((each.partition, each.unprocessed) for each in findings if each.unprocessed)),
        remarks=list(_remarks(findings, scope, cluster)),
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
