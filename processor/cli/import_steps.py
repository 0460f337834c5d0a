"""The steps that `copy` and `restore` share."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING

import click

from processor.cli.output import progress_bar

if TYPE_CHECKING:
    from processor.audit.fingerprints import Fingerprints
    from processor.audit.importing import Import

replication_option = click.option(
    "--replication", type=click.IntRange(1, 9), help="Default: 3, or the number of brokers if less."
)
output_format_option = click.option(
    "--output-format", type=click.Choice(["avro", "json"]), help="Default: that of the source."
)


def send_decide_and_check(
    work: Import, replication: int | None, output_format: str
) -> tuple[Fingerprints, Fingerprints]:
    from processor.worker.logs import configure_logs
    from processor.worker.protocol import WorkerOptions
    from processor.worker.supervisor import Supervisor

    with progress_bar("Sending") as progress:
        work.send(replication=replication, progress=progress)
    options = WorkerOptions(work.target.connection, output_format=output_format, log_level="warning")
    configure_logs(options.log_format, options.log_level)
    with Supervisor(options) as workers, progress_bar("Deciding") as progress:
        while not work.is_processed(progress):
            time.sleep(0.5)
            workers.poll()
            workers.raise_if_stalled()
    with progress_bar("Checking") as progress:
        return work.check(progress, processes=os.cpu_count() or 1)
