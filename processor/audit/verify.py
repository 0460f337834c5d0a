"""An audit of a whole namespace, or of one stream. It only reads, and is safe beside live workers."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Final

from processor.audit.parallel import findings_in_parallel, findings_of
from processor.audit.replay import Scope
from processor.audit.report import AuditReport, Difference, StreamReport
from processor.cluster.admin import Cluster, Place
from processor.cluster.partitioner import partition_for
from processor.cluster.position import committed_positions
from processor.cluster.reading import last_messages
from processor.errors import FdrstreamError
from processor.text import quoted
from processor.wire.payload import Malformed
from processor.wire.records import decode_record

PARALLEL_FROM: Final = 100_000  # Below this many inputs, starting processes takes longer than it saves.

# Called with the input offsets replayed so far, and their total.
Progress = Callable[[int, int], None]


def answered_upto(cluster: Cluster, ends: Mapping[Place, int]) -> dict[int, int]:
    """For each partition that has output, the offset after the last input that it answers."""
    registry, topics = cluster.connection.registry(), cluster.topics
    upto: dict[int, int] = {}
    last = last_messages(cluster, {place: end for place, end in ends.items() if place[0] in topics.outputs})
    for (_, partition), message in last.items():
        with suppress(Malformed):
            offset = min(decode_record(message.value(), registry).offset + 1, ends[topics.events, partition])
            upto[partition] = max(upto.get(partition, 0), offset)
    return upto


def counting(total: int, progress: Progress | None) -> Callable[[int], None]:
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress:
            progress(done, total)

    return advance


def _scope(cluster: Cluster, stream: str | None) -> Scope:
    topics = cluster.topics
    partitions = cluster.wait_for(topics.events, *topics.outputs)
    numbers = list(range(partitions)) if stream is None else [partition_for(stream, partitions)]
    places = [(topic, number) for topic in (topics.events, *topics.outputs) for number in numbers]
    has_changelog = topics.changelog in cluster.partition_counts()
    # In this order, the ends include all output for the input before, and none for the input after.
    before = committed_positions(cluster, numbers) if has_changelog else {}
    ends = cluster.settled_ends(places)
    after = committed_positions(cluster, numbers) if has_changelog else {}
    for position in after.values():
        if position.partitions != partitions:
            raise FdrstreamError(
                f"{topics.events} has {partitions} partitions, but was processed with {position.partitions}"
            )
    # With no changelog to ask, the output itself shows how far the worker came.
    answered = answered_upto(cluster, ends) if len(after) < len(numbers) else {}
    upto = {n: before[n].offset if n in before else 0 if n in after else answered.get(n, 0) for n in numbers}
    limit = {n: after[n].offset if n in after else upto[n] for n in numbers}
    return Scope(partitions, cluster.beginnings(places), ends, upto, limit, stream)


def audit(
    cluster: Cluster, stream: str | None = None, progress: Progress | None = None, processes: int = 1
) -> AuditReport:
    scope = _scope(cluster, stream)
    total, processes = sum(scope.upto.values()), min(processes, sum(map(bool, scope.upto.values())))
    if processes > 1 and total >= PARALLEL_FROM:
        findings = findings_in_parallel(cluster, scope, counting(total, progress), processes)
    else:
        advance = counting(total, progress)
        findings = [findings_of(cluster, partition, scope, advance) for partition in scope.upto]
    reports = {(report.stream, report.partition): report for each in findings for report in each.reports}
    if stream is not None and not reports:
        raise FdrstreamError(f"the worker has processed nothing for a stream named {quoted(stream)}")
    unmatched: Counter[str | None] = Counter()
    for each in findings:
        unmatched.update(each.unmatched)
    if stream is None and not any(report.verdict == "incomplete" for report in reports.values()):
        for name in [name for name, balance in unmatched.items() if balance]:
            home = partition_for(name, scope.partitions)
            detail = "its inputs on other partitions were not each forwarded exactly once"
            report = reports.setdefault((name, home), StreamReport(name, home))
            report.note(Difference("forwarding", detail, name, None, home, None))
    streams = sorted(reports.values(), key=lambda report: (report.stream is None, report.stream, report.partition))
    agrees = all(report.difference is None for report in streams)
    return AuditReport(agrees, dict(scope.upto), sum(each.forwarded for each in findings), streams)
