from __future__ import annotations

import os
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from processor.cli.accept_options import acceptance_options, accepted_by
from processor.cli.options import kafka_options
from processor.cli.output import progress_bar, say
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.connection import Connection


@click.command("copy")
@click.option("--to-namespace", required=True, metavar="NAME", help="The new namespace, on the same cluster.")
@click.option("--partitions", required=True, type=click.IntRange(1, 1000), help="How many it gets.")
@click.option("--replication", type=click.IntRange(1, 9), help="Default: 3, or the number of brokers if less.")
@click.option("--output-format", type=click.Choice(["avro", "json"]), help="Default: that of the source.")
@acceptance_options
@kafka_options
def command(
    to_namespace: str,
    partitions: int,
    replication: int | None,
    output_format: str | None,
    accept_refusal: tuple[str, ...],
    accept_stray: tuple[str, ...],
    connection: Connection,
) -> None:
    """Copy a namespace to a new one with more partitions, and check the result.

    Stop the producers and the workers first. It audits the source, copies the input, runs a worker on the copy, audits
    that, and compares every record. It only reads the source, and goes on where it stopped if it is run again.
    """
    from processor.audit.copying import Copy
    from processor.cluster.admin import Cluster
    from processor.worker.logs import configure_logs
    from processor.worker.protocol import WorkerOptions
    from processor.worker.supervisor import Supervisor

    if to_namespace == connection.namespace:
        raise FdrstreamError("--to-namespace must differ from --namespace")
    target = replace(connection, namespace=to_namespace)
    accepted = accepted_by(accept_refusal, accept_stray, connection.topics)
    collect_rarely()
    copy = Copy(source=Cluster(connection), target=Cluster(target), accepted=accepted, processes=os.cpu_count() or 1)
    with progress_bar("Auditing the source") as progress:
        copy.audit_source(progress)
    with progress_bar("Copying") as progress:
        copy.send(partitions, replication=replication, progress=progress)
    options = WorkerOptions(target, output_format=output_format or copy.output_format(), log_level="warning")
    configure_logs(options.log_format, options.log_level)
    with Supervisor(options) as workers, progress_bar("Deciding") as progress:
        while not copy.is_processed(progress):
            time.sleep(0.5)
            workers.poll()
            workers.raise_if_stalled()
    with progress_bar("Checking the copy") as progress:
        copy.check(progress)
    print(f"Copy checked: {counted(copy.events, 'event')} give the same {counted(copy.records, 'record')}.")
    if copy.new_records:
        print(f"Input that was still unprocessed gave {counted(copy.new_records, 'new record')}.")
    say(f"start the workers with --namespace {to_namespace}, and point producers and readers there")
