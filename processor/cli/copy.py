from __future__ import annotations

import os
from dataclasses import replace
from typing import IO, TYPE_CHECKING

import click

from processor.cli.accept_options import acceptance_options, accepted_by
from processor.cli.import_steps import output_format_option, replication_option, send_decide_and_check
from processor.cli.options import kafka_options
from processor.cli.output import progress_bar, say, warn
from processor.cli.small_files import text_in
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.connection import Connection


@click.command("copy")
@click.option("--to-namespace", required=True, metavar="NAME", help="The new namespace, on the same cluster.")
@click.option("--partitions", type=click.IntRange(1, 1000), help="How many it gets. Default: as many as the source.")
@click.option(
    "--redact",
    type=click.File("rb"),
    help="Erase each line of this file from labels, actors, reasons and refused input.",
)
@replication_option
@output_format_option
@acceptance_options
@kafka_options
def command(
    to_namespace: str,
    partitions: int | None,
    redact: IO[bytes] | None,
    replication: int | None,
    output_format: str | None,
    accept_refusal: tuple[str, ...],
    accept_stray: tuple[str, ...],
    connection: Connection,
) -> None:
    """Copy a namespace to a new one with more partitions or without some text, and check the result.

    Stop the producers and the workers first. It audits the source, copies the input, runs a worker on the copy, audits
    that, and compares every record. It only reads the source, and goes on where it stopped if it is run again.
    """
    from processor.audit.copying import CopiedNamespace
    from processor.audit.importing import Import
    from processor.audit.redaction import Redaction
    from processor.cluster.admin import Cluster

    if to_namespace == connection.namespace:
        raise FdrstreamError("--to-namespace must differ from --namespace")
    target = replace(connection, namespace=to_namespace)
    accepted = accepted_by(accept_refusal, accept_stray, connection.topics)
    collect_rarely()
    redaction = Redaction(text_in(redact).splitlines(), source=redact.name) if redact else None
    source = CopiedNamespace(Cluster(connection), accepted, redaction)
    with progress_bar("Auditing the source") as progress:
        source.audit(progress, processes=os.cpu_count() or 1)
    if redaction:
        for _ in source.inputs():  # One that cannot be redacted stops it before anything is sent.
            pass
    work = Import(source, Cluster(target), partitions or source.partitions)
    originals, copies = send_decide_and_check(work, replication, output_format=output_format or source.output_format())
    source.check_has_not_grown()
    print(f"Copy checked: {counted(work.events, 'event')} give the same {counted(originals.count(), 'record')}.")
    if new_records := copies.count() - originals.count():
        print(f"Input that was still unprocessed gave {counted(new_records, 'new record')}.")
    if redaction:
        if redaction.lines_not_found:
            warn(f"no input has the text in these lines: {', '.join(map(str, sorted(redaction.lines_not_found)))}")
        say("the source, its backups and its gateways' folders still have the text; delete them once all have moved")
    say(f"start the workers with --namespace {to_namespace}, and point producers and readers there")
