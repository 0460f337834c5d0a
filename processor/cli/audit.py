from __future__ import annotations

import json
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.accept_options import acceptance_options, accepted_by
from processor.cli.options import kafka_options
from processor.cli.output import print_json, print_table, progress_bar
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely
from processor.common.text import counted, printable

if TYPE_CHECKING:
    from processor.audit.report import AuditReport, CheckpointReport, Discrepancy
    from processor.cluster.connection import Connection


def _print_difference(difference: Discrepancy) -> None:
    print(printable(difference.describe()))
    if difference.expected is not None or difference.found is not None:
        for name, value in (("expected", difference.expected), ("found", difference.found)):
            print(f"  {name + ':':<9} {'nothing' if value is None else json.dumps(value)}")
    if difference.remedy:
        print(f"  remedy:   {difference.remedy}")


def _print_checkpoint(checkpoint: CheckpointReport) -> None:
    if checkpoint.digest is None:
        print("No checkpoint was written.")
        return
    if checkpoint.earlier_digest:
        since = counted(checkpoint.replayed, "input")
        print(f"The log still holds all that checkpoint {checkpoint.earlier_digest} covers, and {since} since.")
    else:
        print("There was no checkpoint yet, so nothing shows whether the log was rewritten before now.")
    print(f"The new checkpoint's digest is {checkpoint.digest}. Keep it elsewhere, and pass it as --digest next time.")


def print_verdict(report: AuditReport) -> None:
    for stream in report.streams:
        if stream.difference:
            _print_difference(stream.difference)
        where = printable(f"stream {stream.stream}, " if stream.stream else "") + f"partition {stream.partition}"
        for what, offsets in (("set aside", stream.set_aside), ("refusal taken on trust", stream.accepted_now)):
            if offsets:
                print(f"{where}: {what}: input offsets {', '.join(map(str, offsets))}")
        for each in stream.superseded:
            about = printable(f"stream {stream.stream}, experiment {each.experiment_id}")
            print(f"{about}: its {each.outcome} comes from a superseded formula: {each.formula}")
    for remark in report.remarks:
        print(f"Note: {remark}.")
    if report.unprocessed:
        inputs = counted(sum(report.unprocessed.values()), "input")
        print(f"Note: no worker has processed the last {inputs}, in partitions {list(report.unprocessed)}.")
    if superseded := sum(len(stream.superseded) for stream in report.streams):
        print(f"Note: a superseded formula made {counted(superseded, 'decision')}, named above; see docs/upgrading.md.")
    if corrections := sum(stream.corrections for stream in report.streams):
        wins = sum(stream.wins_by_correction for stream in report.streams)
        print(f"Note: {counted(corrections, 'correction')} took effect, of which {wins:,} made a win.")
    if report.checkpoint:
        _print_checkpoint(report.checkpoint)
    events = sum(stream.events for stream in report.streams)
    decisions = sum(stream.decisions for stream in report.streams)
    if report.agrees:
        print(f"Audit passed: replaying {counted(events, 'event')} gives the same {counted(decisions, 'decision')}.")
    else:
        print(f"Audit FAILED for {counted(sum(stream.difference is not None for stream in report.streams), 'stream')}.")


@click.command("audit")
@click.option("--stream", metavar="NAME", help="Only this stream.")
@click.option("--format", "form", type=click.Choice(["table", "json"]), default="table")
@click.option(
    "--processes", type=click.IntRange(1, 256), help="Partitions to replay at once. Default: one for each core."
)
@click.option(
    "--checkpoint",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Check the log against this file's hashes, and replay only what is new. A pass writes the file.",
)
@click.option("--digest", metavar="DIGEST", help="Refuse the checkpoint unless it has this digest, from the last pass.")
@acceptance_options
@kafka_options
def command(
    stream: str | None,
    form: str,
    processes: int | None,
    checkpoint: Path | None,
    digest: str | None,
    accept_refusal: tuple[str, ...],
    accept_stray: tuple[str, ...],
    connection: Connection,
) -> None:
    """Replay the input and check the published output and the stored state against it.

    The exit status is 0 if they agree, and 1 if they differ or input is gone. It writes nothing to Kafka.
    """
    import msgspec

    from processor.audit.checkpoint import open_checkpoint
    from processor.audit.verify import audit
    from processor.cluster.admin import Cluster

    if digest is not None and checkpoint is None:
        raise FdrstreamError("--digest is that of a checkpoint; pass --checkpoint FILE too")
    accepted = accepted_by(accept_refusal, accept_stray, connection.topics)
    processes = processes or os.cpu_count() or 1
    collect_rarely()
    opening = open_checkpoint(checkpoint, connection.namespace, digest=digest) if checkpoint else nullcontext()
    with opening as opened, progress_bar("Auditing") as progress:
        report = audit(Cluster(connection), stream, progress, processes=processes, accepted=accepted, checkpoint=opened)
    if form == "json":
        print_json(msgspec.json.encode(report))
    else:
        counts = ("events", "levels", "decisions", "discoveries", "notices")
        rows = (
            (
                each.stream or "(no stream)",
                each.verdict,
                each.partition,
                f"{each.first_offset}-{each.last_offset}" if each.events else None,
                *(getattr(each, name) for name in counts),
            )
            for each in report.streams
        )
        print_table(("stream", "verdict", "partition", "offsets", *counts), rows, text_columns=2)
        print()
        print_verdict(report)
    sys.stdout.flush()
    sys.exit(0 if report.agrees else 1)
