"""An audit of a whole namespace, or of one stream. It only reads, and is safe beside live workers."""

from collections import Counter
from typing import Final

from processor.audit.parallel import Findings, findings_in_parallel, findings_of
from processor.audit.report import AuditReport, Difference, StreamReport
from processor.audit.scope import audit_scope
from processor.cluster.admin import Cluster
from processor.cluster.partitioner import partition_for
from processor.errors import FdrstreamError
from processor.progress import Progress, counting
from processor.text import quoted

PARALLEL_FROM: Final = 100_000  # Below this many inputs, starting processes takes longer than it saves.

Reports = dict[tuple[str | None, int], StreamReport]  # By stream and partition.


def audit(
    cluster: Cluster, stream: str | None = None, progress: Progress | None = None, processes: int = 1
) -> AuditReport:
    scope = audit_scope(cluster, stream)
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
        _check_forwarding(findings, reports, partitions=scope.partitions)
    streams = sorted(reports.values(), key=lambda report: (report.stream is None, report.stream, report.partition))
    return AuditReport(
        agrees=all(report.difference is None for report in streams),
        covered=dict(scope.upto),
        forwarded=sum(each.forwarded for each in findings),
        streams=streams,
    )


def _check_forwarding(findings: list[Findings], reports: Reports, partitions: int) -> None:
    unmatched: Counter[str | None] = Counter()
    for each in findings:
        unmatched.update(each.unmatched)
    for stream, balance in unmatched.items():
        if balance:
            home = partition_for(stream, partitions)
            detail = "its inputs on other partitions were not each forwarded exactly once"
            report = reports.setdefault((stream, home), StreamReport(stream=stream, partition=home))
            report.note(Difference(kind="forwarding", detail=detail, stream=stream, partition=home))
